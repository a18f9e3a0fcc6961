"""An operator in other units."""

from typing import Any

import numpy as np
import scipy.sparse

from .._linalg import Array
from .._runtime.caching import cached_property
from .operator import DenseMatrix, Operator, SymmetricMatrix


def rescaled(operator: Operator, units: Array) -> Operator:
    """Returns the operator D M D for M, where D = diag(units)."""
    S = None if operator.unshifted is None else _Scaled(operator.unshifted, units)
    factor = None if operator.factor is None else operator.factor * units[:, None]
    shift = operator.shift * units**2 if operator.is_shifted else 0.0
    result = Operator(S, operator.scale, shift, factor, operator.factor_rank)
    return result.formed() if operator.is_explicit else result


class _Scaled(SymmetricMatrix):
    """D S D for the diagonal matrix D of `units`."""

    def __init__(self, S: SymmetricMatrix, units: Array) -> None:
        self.S, self.units, self.size, self.precision = S, units, S.size, S.precision
        self.semidefinite, self.is_users = S.semidefinite, S.is_users
        self.has_rows, self.may_form = S.has_rows, S.may_form

    def apply(self, block: Array) -> Array:
        return self.units[:, None] * self.S.apply(self.units[:, None] * block)

    def product_flops(self, width: int) -> float:
        return self.S.product_flops(width)

    def forming_flops(self) -> float:
        return self.S.forming_flops()

    def float32_flops(self) -> float:
        return self.S.float32_flops()

    def max_rank(self) -> int:
        return self.S.max_rank()

    def diagonal(self) -> Array | None:
        diagonal = self.S.diagonal()
        return None if diagonal is None else diagonal * self.units**2

    def as_sparse(self) -> Any:
        matrix, units = self.S.as_sparse(), scipy.sparse.diags_array(self.units, format="csr")
        return None if matrix is None else units @ matrix @ units

    def n_rows(self) -> int:
        return self.S.n_rows()

    def sample(self, count: int, draw: int = 0) -> Array:
        return self.S.sample(count, draw) * self.units

    def form(self) -> Array:
        return self._scaled(self.S.formed.matrix)

    @cached_property
    def in_float32(self) -> DenseMatrix:
        return self._wrap_formed(self._scaled(self.S.in_float32.matrix))

    def _scaled(self, matrix: Array) -> Array:
        """Returns D matrix D as a new array."""
        matrix = matrix * self.units
        return np.multiply(matrix, self.units[:, None], out=matrix)

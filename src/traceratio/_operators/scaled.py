"""An operator on some of its features, in another order and in other units."""

import numpy as np

from .._linalg import Array
from .._linalg.coordinates import Features
from .._runtime.caching import cached_property
from .operator import DenseMatrix, Operator, SymmetricMatrix, Zero
from .row_scatter import RowScatter
from .user_input import SparseMatrix


def rescaled(operator: Operator, features: Features) -> Operator:
    """Returns the operator Z'MZ for M, where Z is the matrix of `features`."""
    S, factor = operator.unshifted, operator.factor
    if isinstance(S, Zero):
        S = Zero(features.count)
    elif isinstance(S, SparseMatrix):
        S = SparseMatrix(features.of_sparse(S.matrix), S.precision)
    else:
        S = ScaledScatter(S, features) if isinstance(S, RowScatter) else Scaled(S, features)
    factor = None if factor is None else features.of_block(factor)
    shift = features.of_diagonal(operator.shift) if operator.is_shifted else 0.0
    result = Operator(S, operator.scale, shift, factor, min(operator.factor_rank, S.size))
    return result.formed() if operator.is_explicit else result


class Scaled(SymmetricMatrix):
    """Z'SZ for the matrix Z of `features`."""

    def __init__(self, S: SymmetricMatrix, features: Features) -> None:
        self.S, self.features, self.size, self.precision = S, features, features.count, S.precision
        self.semidefinite, self.is_users, self.may_form = S.semidefinite, S.is_users, S.may_form

    def apply(self, block: Array) -> Array:
        return self.features.of_block(self.S.apply(self.features.lift(block)))

    def product_flops(self, width: int) -> float:
        return self.S.product_flops(width)

    def forming_flops(self) -> float:
        return self.S.forming_flops()

    def rounding_variances(self) -> Array | float:
        return self.features.of_diagonal(self.S.rounding_variances())

    def max_rank(self) -> int:
        return min(self.S.max_rank(), self.size)

    def diagonal(self) -> Array | None:
        diagonal = self.S.diagonal()
        return None if diagonal is None else np.asarray(self.features.of_diagonal(diagonal))

    def form(self) -> Array:
        return self._scaled(self.S.formed.matrix)

    def _scaled(self, matrix: Array) -> Array:
        """Returns Z' matrix Z as a new array."""
        return np.asfortranarray(self.features.of_block(self.features.of_block(matrix).T).T)


class ScaledScatter(Scaled, RowScatter):
    """Z'SZ for a scatter matrix S, which is that of the rows times Z."""

    S: RowScatter

    def __init__(self, S: RowScatter, features: Features) -> None:
        super().__init__(S, features)
        self.has_rows = S.has_rows

    def float32_flops(self) -> float:
        return self.S.float32_flops()

    @cached_property
    def in_float32(self) -> DenseMatrix:
        return self._wrap_formed(self._scaled(self.S.in_float32.matrix))

    def n_rows(self) -> int:
        return self.S.n_rows()

    def sample(self, count: int, draw: int = 0) -> Array:
        return self.features.of_block(self.S.sample(count, draw).T).T

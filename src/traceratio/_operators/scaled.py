"""An operator in other units: D S D for a diagonal D."""

import numpy as np

from .._caching import cached_property
from .._linalg import Array
from .._planning.outline import CoreOutline
from .operator import DenseMatrix, Operator, Unshifted


def rescaled(operator: Operator, units: Array) -> Operator:
    core = None if operator.core is None else _ScaledCore(operator.core, units)
    factor = None if operator.factor is None else operator.factor * units[:, None]
    shift = operator.shift * units**2 if operator.is_shifted else 0.0
    result = Operator(core, operator.scale, shift, factor, operator.factor_rank)
    return result.formed() if operator.is_explicit else result


class _ScaledCore(Unshifted):
    def __init__(self, core: Unshifted, units: Array) -> None:
        self.core, self.units, self.size = core, units, core.size
        self.semidefinite, self.opaque = core.semidefinite, core.opaque
        self.precision = core.precision

    def apply(self, block: Array) -> Array:
        return self.units[:, None] * self.core.apply(self.units[:, None] * block)

    def outline(self) -> CoreOutline:
        return self.core.outline()

    def max_rank(self) -> int:
        return self.core.max_rank()

    def diagonal(self) -> Array | None:
        diagonal = self.core.diagonal()
        return None if diagonal is None else diagonal * self.units**2

    def n_rows(self) -> int:
        return self.core.n_rows()

    def sample(self, count: int, draw: int = 0) -> Array:
        return self.core.sample(count, draw) * self.units

    def form(self) -> Array:
        return self._scaled(self.core.formed.matrix)

    @cached_property
    def in_float32(self) -> DenseMatrix:
        return self._wrap_formed(self._scaled(self.core.in_float32.matrix))

    def _scaled(self, matrix: Array) -> Array:
        matrix = matrix * self.units
        return np.multiply(matrix, self.units[:, None], out=matrix)

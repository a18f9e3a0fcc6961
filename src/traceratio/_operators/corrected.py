"""An approximate matrix that is exact on a subspace."""

from .._linalg import Array
from .._planning.outline import CoreOutline
from .._threads import matmul
from .operator import Unshifted


class CorrectedCore(Unshifted):
    """S + V F' + F V', the nearest symmetric matrix to S that adds `defects` to S V."""

    semidefinite = True

    def __init__(self, core: Unshifted, V: Array, defects: Array) -> None:
        """V has orthonormal columns."""
        self.core, self.V, self.size = core, V, core.size
        self.F = defects - matmul(V, matmul(V.T, defects)) / 2

    def apply(self, block: Array) -> Array:
        V, F = self.V, self.F
        return (
            self.core.apply(block) + matmul(V, matmul(F.T, block)) + matmul(F, matmul(V.T, block))
        )

    def outline(self) -> CoreOutline:
        return self.core.outline()

    def diagonal(self) -> Array | None:
        """Of S, which is near enough for scales and preconditioners."""
        return self.core.diagonal()

    def form(self) -> Array:
        half = matmul(self.V, self.F.T)
        return self.core.formed.matrix + (half + half.T).T

"""The one operator type that solvers see."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import _threads
from .._typing import EPS, Array
from .cores import Core, MatrixCore


class Operator(LinearOperator):
    """The symmetric matrix scale * core + diag(shift) + factor factor'. Any part may be absent.

    `scale` and `shift` are not negative. `factor_rank` bounds the rank of the factor.
    """

    def __init__(
        self,
        core: Core | None = None,
        scale: float = 1.0,
        shift: float | Array = 0.0,
        factor: Array | None = None,
        factor_rank: int = 0,
    ) -> None:
        if core is not None:
            self.size = core.size
        elif factor is not None:
            self.size = len(factor)
        super().__init__(np.float64, (self.size, self.size))
        self.core, self.scale, self.shift = core, scale, shift
        self.factor, self.factor_rank = factor, factor_rank
        self.floor = float(shift.min() if isinstance(shift, np.ndarray) else shift)
        """A lower bound on the eigenvalues, if the core is semidefinite."""
        self.is_shifted = bool(shift.any() if isinstance(shift, np.ndarray) else shift)

    @property
    def semidefinite(self) -> bool:
        return self.core is None or self.core.semidefinite

    @property
    def opaque(self) -> bool:
        return self.core is not None and self.core.opaque

    @property
    def is_low_rank(self) -> bool:
        return self.core is None and not self.is_shifted

    @property
    def is_explicit(self) -> bool:
        return self.core is None or isinstance(self.core, MatrixCore)

    @property
    def precision(self) -> float:
        return EPS if self.core is None else self.core.precision

    def apply(self, block: Array) -> Array:
        result = None
        if self.core is not None:
            result = self.core.apply(block)
            if self.scale != 1:
                result *= self.scale
        if self.factor is not None:
            term = _threads.matmul(self.factor, _threads.matmul(self.factor.T, block))
            result = term if result is None else np.add(result, term, out=result)
        assert result is not None
        if self.is_shifted:
            result += (self.shift * block.T).T
        return result

    def max_rank(self) -> int:
        shifted = np.count_nonzero(np.broadcast_to(self.shift, self.size)) if self.is_shifted else 0
        core = 0 if self.core is None else self.core.max_rank()
        return min(self.size, core + self.factor_rank + int(shifted))

    def diagonal(self) -> Array | None:
        core = np.zeros(self.size) if self.core is None else self.core.diagonal()
        if core is None:
            return None
        low_rank = 0 if self.factor is None else np.einsum("jc,jc->j", self.factor, self.factor)
        return self.scale * core + self.shift + low_rank

    def formed(self) -> "Operator":
        """The same operator with an explicit core."""
        if self.core is None or self.is_explicit:
            return self
        return Operator(self.core.formed, self.scale, self.shift, self.factor, self.factor_rank)

    def matrix(self, writable: bool = False) -> Array:
        """The whole matrix in column-major order; unless `writable`, maybe the user's own."""
        if self.core is None:
            matrix = np.zeros(self.shape, order="F")
        elif writable or self.scale != 1 or self.is_shifted or self.factor is not None:
            matrix = self.scale * self.core.formed.matrix
        else:
            return self.core.formed.matrix
        if self.factor is not None:
            matrix += _threads.matmul(self.factor, self.factor.T)
        matrix.T.flat[:: self.size + 1] += self.shift
        return matrix

    def _matmat(self, block: Any) -> Array:
        block = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
        if np.iscomplexobj(block):
            return self._matmat(block.real) + 1j * self._matmat(block.imag)
        if block.shape[1] == 0:
            return np.zeros(block.shape)
        with _threads.own_pool():
            return self.apply(block.astype(np.float64, copy=False))

    def _adjoint(self) -> "Operator":
        return self

    _transpose = _adjoint

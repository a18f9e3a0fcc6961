"""What a scatter matrix offers beyond its product, since it is a sum over rows of data."""

import math

import numpy as np

from .._linalg import Array, standardising_units
from .._runtime import threads
from .._runtime.caching import cached_property
from .operator import DenseMatrix, Operator, SymmetricMatrix

# Rows that are sampled to see how correlated the features are.
_CORRELATION_ROWS = 64
# Features count as uncorrelated if `RowScatter.correlation` is at most this.
_UNCORRELATED = 1.3


class RowScatter(SymmetricMatrix):
    """A matrix Y'Y, where the rows of Y come from data."""

    has_rows = True
    """Whether a product is a pass over the rows, and not with a formed matrix."""

    def float32_flops(self) -> float:
        """Returns the cost of `in_float32`, or infinity if it is forbidden or saves no time."""
        return math.inf

    @cached_property
    def in_float32(self) -> DenseMatrix:
        """The matrix as an array, perhaps with errors of float32 relative to its diagonal."""
        return self.formed

    def n_rows(self) -> int:
        """Returns the number of rows of Y if `sample` is implemented, and otherwise 0."""
        return 0

    def sample(self, count: int, draw: int = 0) -> Array:
        """Returns sampled rows of Y, scaled to stand for all. Different draws share no row."""
        raise NotImplementedError

    @cached_property
    def correlation(self) -> float | None:
        """An estimate of the mean squared norm of the correlation matrix's rows, at least 1.

        It is 1 for uncorrelated features and p for identical ones, and comes from pairs of sampled
        rows. It is None if fewer than two rows can be sampled, or if the diagonal is unknown.
        """
        diagonal = self.diagonal() if self.n_rows() > 1 else None
        if diagonal is None:
            return None
        rows = self.sample(_CORRELATION_ROWS) * standardising_units(diagonal)
        overlaps = threads.matmul(rows, rows.T)
        np.fill_diagonal(overlaps, 0)
        return max(1.0, float(np.square(overlaps).sum() / max(np.count_nonzero(diagonal), 1)))

    @property
    def is_correlated(self) -> bool | None:
        """Whether the features are too correlated for the diagonal to precondition them well.

        It is None where the rows cannot be sampled, as sparse ones cannot.
        """
        return None if self.correlation is None else self.correlation > _UNCORRELATED


def scatter_of(operator: Operator) -> RowScatter | None:
    """Returns the operator's unshifted matrix, if a product with that is a pass over rows."""
    S = operator.unshifted
    return S if isinstance(S, RowScatter) and S.has_rows else None

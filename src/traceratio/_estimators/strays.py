"""Finds directions without variance among some vectors, from products with the rows alone."""

import numpy as np
import scipy.linalg

from .._linalg import EPS, Array, inner_products
from .._operators.within import WithinScatter
from .._threads import matmul

# A direction strays if its variance is below this share of what its features' variances suggest.
_STRAY = 1e-10


def stray_directions(core: WithinScatter, vectors: Array, within: Array) -> Array:
    """A basis of them, in the span of V. `within` is V'S_W V.

    Tied components may share such a direction, so it need not be one of the vectors.
    """
    statistics = core.statistics
    total = within + inner_products(matmul(statistics.between_factor.T, vectors))

    suggested = inner_products(np.sqrt(statistics.within_variances)[:, None] * vectors) + total
    scale = 1 / np.sqrt(np.where(suggested.diagonal() > 0, suggested.diagonal(), 1))
    total, suggested = (matrix * scale * scale[:, None] for matrix in (total, suggested))
    suggested += 8 * EPS * len(scale) * np.eye(len(scale))
    shares, axes = scipy.linalg.eigh(total, suggested)
    return matmul(vectors, scale[:, None] * axes[:, shares <= _STRAY])

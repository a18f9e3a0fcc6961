"""Linear discriminant analysis within a subspace: the paper's classification rule."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._data import ClassStatistics
from .._linalg import EPS, Array
from .._threads import matmul
from .components import Components
from .request import Request

SLAB_ENTRIES = 1 << 22
"""How many scores are held at a time, where all of them might not fit."""


@dataclass(frozen=True)
class Rule:
    """A class's score for x is (x - centre)' vectors slopes[class] + offsets[class]."""

    vectors: Array
    centre: Array
    slopes: Array
    offsets: Array

    @classmethod
    def of(
        cls,
        components: Components,
        blend: tuple[float, float],
        statistics: ClassStatistics,
        priors: Array,
        sharpness: float = 1.0,
    ) -> "Rule":
        """`sharpness` multiplies the log likelihoods, but not the log priors."""
        vectors, middle = components.result.vectors, matmul(priors[None], statistics.offsets)
        centroids = matmul(statistics.offsets, vectors)
        centroids -= matmul(priors[None], centroids)
        if blend == (1, 1) and components.result.rho is None:  # Fisher's V'BV is I
            slopes = sharpness * centroids
        else:
            pooled = blend[0] * components.spread + blend[1] * components.shifted
            slopes = matmul(centroids, sharpness * _inverse(pooled))
        offsets = np.log(priors, out=np.full(len(priors), -np.inf), where=priors > 0)
        offsets -= np.einsum("ck,ck->c", slopes, centroids) / 2
        return cls(vectors, statistics.mean + middle[0], slopes, offsets)

    def linear_form(self) -> tuple[Array, Array]:
        """The weights of x - centre, and the offsets. Two classes have one score between them."""
        return matmul(self.vectors, contrasted(self.slopes).T).T, contrasted(self.offsets)

    def scores(self, projected: Array) -> Array:
        return matmul(self.slopes, projected.T).T + self.offsets


def contrasted(values: Array) -> Array:
    return values[1:] - values[:1] if len(values) == 2 else values


def blend_of(request: Request, statistics: ClassStatistics, amount: float) -> tuple[float, float]:
    """How much of the components' `spread` and `shifted` make up the rule's covariance."""
    n_rows, n_classes = statistics.effective_count, statistics.n_classes
    unbiased = n_rows / max(n_rows - n_classes, 1)
    if request.pencil or request.alpha is not None or not 0 < amount < 1:
        return unbiased, 1.0
    # Choosing orthonormal directions takes far more shrinkage than estimating a k x k
    # covariance does. The rule keeps only as much as the ratio p / n calls for.
    share = min(1, len(statistics.squares) / n_rows * (1 - amount) / amount)
    total = 1 - amount + share * amount
    return unbiased / total, share / total


def _inverse(covariance: Array) -> Array:
    """Directions without spread get a very large weight: they separate the classes perfectly."""
    variances = covariance.diagonal()
    scale = 1 / np.sqrt(np.maximum(variances, EPS**2 * variances.max() or 1))
    standard = covariance * scale * scale[:, None]
    factor, info = lapack.dpotrf(standard, lower=True)
    if not info and factor.diagonal().min() > 1e-5:
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0] * scale
        return matmul(root.T, root)
    values, vectors = np.linalg.eigh(standard)
    vectors *= scale[:, None]
    return matmul(vectors / values.clip(1e-13), vectors.T)

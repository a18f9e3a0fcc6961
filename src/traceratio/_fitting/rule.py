"""The classification rule: linear discriminant analysis within the components, as in the paper."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._data import ClassStatistics
from .._linalg import EPS, Array, inner_products, rank_cut
from .._linalg.factorisations import cholesky
from .._runtime.threads import matmul
from .reduction.base import Components
from .settings import Settings

SCORES_AT_A_TIME = 1 << 22
"""How many scores are held at a time, where all of them might not fit."""

# A class without prior trails by this much in log odds. Its probability is then exactly zero, and
# its score is still finite, as calibration and ONNX need.
_IMPOSSIBLE = 1000


@dataclass(frozen=True)
class Rule:
    """A class's score for x is (x - centre)' vectors slopes[class] + offsets[class]."""

    vectors: Array
    centre: Array
    slopes: Array
    offsets: Array

    def linear_form(self) -> tuple[Array, Array]:
        """Returns the weights of x - centre and the offsets. Two classes have one score."""
        return matmul(self.vectors, contrasted(self.slopes).T).T, contrasted(self.offsets)

    def with_priors(self, priors: Array, has_rows: Array) -> "Rule":
        """Returns the rule for all classes, with their log priors added.

        This rule holds the log likelihoods of only the classes that `has_rows` marks. A class whose
        prior is zero gets a finite score, far below the mean of the others.
        """
        is_possible, kept = priors > 0, priors[has_rows] > 0
        slopes, offsets = self.slopes[kept], self.offsets[kept] + np.log(priors[is_possible])
        if is_possible.all():
            return Rule(self.vectors, self.centre, slopes, offsets)
        all_slopes = np.tile(slopes.mean(axis=0), (len(priors), 1))
        all_offsets = np.full(len(priors), offsets.mean() - _IMPOSSIBLE)
        all_slopes[is_possible], all_offsets[is_possible] = slopes, offsets
        return Rule(self.vectors, self.centre, all_slopes, all_offsets)


def gaussian_rule(
    components: Components,
    covariance_weights: tuple[float, float],
    statistics: ClassStatistics,
    priors: Array,
) -> tuple[Rule, Array]:
    """Returns the rule that gives Gaussian log likelihoods, and the class means in the components.

    `covariance_weights` multiply the parts of V'BV from S_W and from the target to give the shared
    covariance. `priors` set only the centre; their logarithms are not added.
    """
    vectors, middle = components.result.vectors, matmul(priors[None], statistics.offsets)
    centroids = matmul(statistics.offsets, vectors)
    slopes = centroids = centroids - matmul(priors[None], centroids)
    if covariance_weights != (1, 1) or components.result.rho is not None:  # Fisher's V'BV is I
        covariance = (
            covariance_weights[0] * components.within_part
            + covariance_weights[1] * components.target_part
        )
        slopes = matmul(centroids, precision_matrix(covariance))
    offsets = -np.einsum("ck,ck->c", slopes, centroids) / 2
    return Rule(vectors, statistics.mean + middle[0], slopes, offsets), centroids


def contrasted(values: Array) -> Array:
    """Returns the second class's values less the first's for two classes, and else `values`."""
    return values[1:] - values[:1] if len(values) == 2 else values


def textbook_weights(
    settings: Settings, statistics: ClassStatistics, n_features: int, shrinkage: float
) -> tuple[float, float]:
    """Returns the factors on B's two terms, from S_W and the target, in the rule's covariance.

    The first includes n / (n - classes), which makes S_W unbiased.
    """
    n_rows = statistics.effective_count
    unbiased = n_rows / max(n_rows - statistics.n_classes, 1)
    if settings.is_fisher or settings.alpha is not None or not 0 < shrinkage < 1:
        return unbiased, 1.0
    # Choosing orthonormal directions takes far more shrinkage than estimating a k x k
    # covariance does. The rule keeps only as much as the ratio p / n calls for.
    share = min(1, n_features / n_rows * (1 - shrinkage) / shrinkage)
    total = 1 - shrinkage + share * shrinkage
    return unbiased / total, share / total


def leading_centroids(centroids: Array, shares: Array, k: int) -> Array:
    """Returns the k leading principal axes of whitened class means: Fisher's components."""
    return np.linalg.svd(np.sqrt(shares)[:, None] * centroids, full_matrices=False)[2][:k].T


def regression_matrix(mean_products: Array, shares: Array, within_weight: float) -> Array:
    """Returns the matrix that takes x'B^-1 m, for each centred class mean m, to regression scores.

    Times `within_weight`, which is that of S_W in B, they are a ridge regression's predictions of
    the centred class indicators. `mean_products` holds m'B^-1 m for each pair of means.
    """
    roots = np.sqrt(shares)[:, None]
    values, axes = np.linalg.eigh(roots * mean_products * roots.T)
    return matmul(roots * axes / (1 + within_weight * values.clip(0)), (roots * axes).T)


def precision_matrix(covariance: Array) -> Array:
    """Returns the inverse of a covariance, whose least eigenvalues are raised to rounding level.

    So directions without spread, which separate perfectly, weigh heavily.
    """
    variances = covariance.diagonal()
    scale = 1 / np.sqrt(np.maximum(variances, EPS**2 * variances.max() or 1))
    standard = covariance * scale * scale[:, None]
    factor = cholesky(standard)
    if factor is not None and factor.diagonal().min() > 1e-5:
        return inner_products(np.tril(lapack.dtrtri(factor, lower=True)[0]) * scale)
    values, vectors = np.linalg.eigh(standard)
    vectors *= scale[:, None]
    return matmul(vectors / values.clip(rank_cut(len(values))), vectors.T)

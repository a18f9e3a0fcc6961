"""Linear discriminant analysis within a subspace: the paper's classification rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from .. import _threads
from .._data import ClassStatistics
from .._data.inputs import as_data
from .._data.sources import unlabelled_rows
from .._typing import EPS, Array
from .training import Components

# Scores that `predict` holds at a time.
_SLAB_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Rule:
    """A class's score for x is (x - centre)' vectors slopes[class] + offsets[class]."""

    vectors: Array
    centre: Array
    slopes: Array
    offsets: Array

    @classmethod
    def of(cls, components: Components, statistics: ClassStatistics, priors: Array) -> "Rule":
        n_rows, n_classes = statistics.effective_count, np.count_nonzero(statistics.weights)
        unbiased = components.spread * n_rows / max(n_rows - n_classes, 1)
        pooled = components.scale * unbiased + components.shifted
        centre = statistics.mean + priors @ (statistics.means - statistics.mean)
        centroids = _threads.matmul(statistics.means - centre, components.vectors)
        slopes = _threads.matmul(centroids, _inverse(pooled))
        with np.errstate(divide="ignore"):
            offsets = np.log(priors) - np.einsum("ck,ck->c", slopes, centroids) / 2
        return cls(components.vectors, centre, slopes, offsets)

    def transform(self, X: Any) -> Array:
        with _threads.own_pool():
            rows = unlabelled_rows(as_data(X, allow_empty=True))
            projected = rows.scores(self.vectors, self.centre)
        if not np.isfinite(projected).all():
            raise ValueError("X contains NaN or infinity. Impute or drop those values first.")
        return projected

    def scores(self, X: Any) -> Array:
        return self._scores_of(self.transform(X))

    def decisions(self, X: Any) -> Array:
        scores = self.scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.offsets) == 2 else scores

    def log_probabilities(self, X: Any) -> Array:
        return scipy.special.log_softmax(self.scores(X), axis=1)

    def probabilities(self, X: Any) -> Array:
        return scipy.special.softmax(self.scores(X), axis=1)

    def labels(self, X: Any, classes: Array) -> Array:
        return classes[self.codes_of(self.transform(X))]

    def codes_of(self, projected: Array) -> Array:
        n_slabs = 1 + len(projected) * len(self.offsets) // _SLAB_ENTRIES
        slabs = np.array_split(projected, n_slabs)
        return np.concatenate([self._scores_of(slab).argmax(axis=1) for slab in slabs])

    def _scores_of(self, projected: Array) -> Array:
        with _threads.own_pool():
            scores = _threads.matmul(self.slopes, projected.T).T
        scores += self.offsets
        return scores


def _inverse(covariance: Array) -> Array:
    """Directions without spread get a very large weight: they separate the classes perfectly."""
    variances = covariance.diagonal()
    scale = 1 / np.sqrt(variances.clip(EPS**2 * variances.max() or 1))
    values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    vectors *= scale[:, None]
    return _threads.matmul(vectors / values.clip(1e-13), vectors.T)

"""Scores shrinkages on rows drawn from Gaussian classes, where no real ones can be held out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._linalg import Array
from ..._runtime.threads import matmul
from ..reduction.base import Reduction
from ..rule import SCORES_AT_A_TIME, gaussian_rule
from ..settings import Settings

# Simulated rows, and the tolerance of the solves that they score.
_N_ROWS, _RTOL = 5000, 1e-4


def simulated_accuracies(
    reduction: Reduction,
    settings: Settings,
    k: int,
    shrinkages: Array,
    covariance_weights: Callable[[float], tuple[float, float]],
) -> Array:
    """Returns each shrinkage's accuracy on `_N_ROWS` rows drawn from Gaussian classes.

    The classes have the training means and S_W. `covariance_weights` maps a shrinkage to the
    weights of S_W and of the target in the rule's covariance.
    """
    statistics, rng = reduction.within.statistics, settings.options.rng
    shares = statistics.weights / statistics.total_weight
    codes = rng.choice(len(shares), _N_ROWS, p=shares)
    noise = rng.standard_normal((_N_ROWS, k))
    options = replace(settings.options, rtol=_RTOL, loose=True, progress=False)
    priors, accuracies = settings.class_priors(statistics.weights), np.zeros(len(shrinkages))
    n_slabs = 1 + _N_ROWS * len(shares) // SCORES_AT_A_TIME
    for index, shrinkage in enumerate(shrinkages.tolist()):
        found = reduction.components(shrinkage, k, options)
        rule, centroids = gaussian_rule(found, covariance_weights(shrinkage), statistics, priors)
        rule = rule.with_priors(priors, shares > 0)
        variances, axes = np.linalg.eigh(found.within_part / (1 - shrinkage))
        deviations = matmul(noise[:, : len(variances)], (axes * np.sqrt(variances.clip(0))).T)
        guesses = [
            (matmul(slab, rule.slopes.T) + rule.offsets).argmax(axis=1)
            for slab in np.array_split(deviations + centroids[codes], n_slabs)
        ]
        accuracies[index] = np.mean(np.concatenate(guesses) == codes)
    return accuracies

"""Scores amounts where no row can be held out, as after `partial_fit`."""

from dataclasses import replace

import numpy as np

from .._linalg import Array
from .._threads import matmul
from .components import components_of
from .coordinates import Coordinates
from .rule import SLAB_ENTRIES, Rule, blend_of

_N_ROWS, _ROUGH_RTOL = 5000, 1e-4


def simulated_accuracies(coordinates: Coordinates, amounts: Array, k: int) -> Array:
    """On rows drawn from Gaussian classes with the training data's moments."""
    request, statistics = coordinates.request, coordinates.core.statistics
    shares, rng = statistics.weights / statistics.total_weight, request.options.rng
    priors = request.class_priors(statistics.weights)
    codes = rng.choice(len(shares), _N_ROWS, p=shares)
    noise = rng.standard_normal((_N_ROWS, coordinates.most_components(k)))
    options = replace(request.options, rtol=_ROUGH_RTOL, loose=True, progress=False)
    accuracies = []
    for amount in amounts.tolist():
        components = components_of(coordinates, amount, k, options)
        rule = Rule.of(components, blend_of(request, statistics, amount), statistics, priors)
        values, vectors = np.linalg.eigh(components.spread / (1 - amount))
        rows = matmul(noise[:, : len(values)], (vectors * np.sqrt(values.clip(0))).T)
        rows += matmul(statistics.means - rule.centre, rule.vectors)[codes]
        slabs = np.array_split(rows, 1 + _N_ROWS * len(shares) // SLAB_ENTRIES)
        guesses = np.concatenate([rule.scores(slab).argmax(axis=1) for slab in slabs])
        accuracies.append(np.mean(guesses == codes))
    return np.array(accuracies)

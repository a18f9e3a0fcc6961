"""Chooses the shrinkage by accuracy along a path of amounts."""

import math
from collections.abc import Callable

import numpy as np

from .._data import ClassStatistics
from .._data.rows import Fold
from .._operators.within import WithinCore
from .._threads import matmul
from .._typing import Array
from .rule import Rule
from .training import Training

# Nearly even in s / (1 - s), and from easy problems to hard ones, each starting the next.
_AMOUNTS = np.array(
    [0.9999, 0.9995, 0.999, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03,
     1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10]
)  # fmt: skip
_FOLDS = 5
# Folds are scored until this many rows have been held out, and no fold holds twice as many.
_HELD_OUT = 2500

TrainingFactory = Callable[[WithinCore, int], Training]


def identity_target(statistics: ClassStatistics) -> float:
    """tr(S_W) / p; or the total variance's, where the classes do not vary at all."""
    return float(statistics.within_variances.mean() or statistics.total_variances.mean())


def shrinkage_path(
    core: WithinCore, training_of: TrainingFactory, priors: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The amounts, largest first, and their accuracies."""
    statistics = core.statistics
    variances = statistics.within_variances
    # Amounts far below the smallest variance, or above the sum of all, change nothing more.
    least = 1e-3 * variances[variances > 0].min(initial=np.inf) / (variances.mean() or 1)
    most = 1 - 1 / (core.size + 100)
    amounts = _AMOUNTS[(min(least, 1e-2) <= _AMOUNTS) & (most >= _AMOUNTS)]
    scores = _held_out_scores(core, amounts, training_of, priors, rng)
    if scores is None:
        scores = _simulated_scores(training_of(core, len(amounts)), amounts, priors, rng)
    return amounts, scores


def _held_out_scores(
    core: WithinCore,
    amounts: Array,
    training_of: TrainingFactory,
    priors: Array,
    rng: np.random.Generator,
) -> Array | None:
    """None if no rows can be held out."""
    counts = core.statistics.counts
    eligible = counts >= 2
    if core.rows is None or not eligible.any():
        return None
    n_rows = int(counts[eligible].sum())
    period = max(_FOLDS, n_rows // (2 * _HELD_OUT))
    n_folds = min(_FOLDS, math.ceil(_HELD_OUT * period / n_rows))
    starts = rng.integers(period, size=len(counts))
    right, total = np.zeros(len(amounts)), 0.0
    for index in range(n_folds):
        kept, held_out = core.rows.split(
            Fold(np.full(len(counts), period), starts + index, eligible)
        )
        fold = WithinCore(kept.statistics(), kept, core.may_form)
        if (
            fold.statistics.counts.sum() == counts.sum()
            or not fold.statistics.total_variances.any()
        ):
            continue
        training, target = training_of(fold, len(amounts)), identity_target(fold.statistics)
        rules = [
            Rule.of(training.solve(amount, target, rough=True), fold.statistics, priors)
            for amount in amounts
        ]
        # One pass over the held-out rows serves the whole path.
        projected, codes, weights = held_out.projected(
            np.hstack([rule.vectors for rule in rules]), rules[0].centre
        )
        ends = np.cumsum([rule.vectors.shape[1] for rule in rules])[:-1]
        parts = zip(rules, np.split(projected, ends, axis=1), strict=True)
        right += [weights @ (rule.codes_of(part) == codes) for rule, part in parts]
        total += weights.sum()
        if fold.is_formed and not core.is_formed:
            core.settle(fold.merged_matrix(WithinCore(held_out.statistics(), held_out)))
    return right / total if total else None


def _simulated_scores(
    training: Training, amounts: Array, priors: Array, rng: np.random.Generator
) -> Array:
    """Accuracies on rows drawn from Gaussian classes with the training data's moments."""
    statistics = training.core.statistics
    shares = statistics.weights / statistics.total_weight
    codes = rng.choice(len(shares), 2 * _HELD_OUT, p=shares)
    noise = rng.standard_normal((len(codes), training.k))
    scores = []
    for amount in amounts:
        components = training.solve(amount, identity_target(statistics), rough=True)
        rule = Rule.of(components, statistics, priors)
        values, vectors = np.linalg.eigh(components.spread)
        spread = matmul(noise[:, : len(values)], (vectors * np.sqrt(values.clip(0))).T)
        centroids = matmul(statistics.means - rule.centre, rule.vectors)
        scores.append(np.mean(rule.codes_of(centroids[codes] + spread) == codes))
    return np.array(scores)

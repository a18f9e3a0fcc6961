"""Chooses the amount of shrinkage, and how sure its rule may be, from held-out rows."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from .._data import ClassStatistics
from .._linalg import EPS, Array
from .._operators.shrinkage import diagonal_target, estimated_amount
from .._operators.within import WithinScatter
from .._planning.fits import FitPlan
from .coordinates import Coordinates, coordinates_of
from .scoring import Evidence, evidence_for
from .simulation import simulated_accuracies

# What "auto" tries beside its estimate, as odds s / (1 - s).
_ODDS = np.array([100, 10, 3, 1, 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8])
# Up to this size, it keeps one of them for each such step in the log of the condition number.
_SMALL, _DISTINCT = 128, 0.7
# What "cv" tries: nearly even in those odds, and then in decades as far as the columns need.
_AMOUNTS = [0.9999, 0.9995, 0.999, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03]
_MOST_DECADES = 30
# Accuracies within this many standard errors are tied: with the estimate's, and with the best.
_TIED_AUTO, _TIED_CV = 1, 2
# With the mean variance this far above the median, "cv" for Fisher tries the diagonal too.
_UNEVEN = 100


@dataclass(frozen=True)
class Choice:
    coordinates: Coordinates
    amount: float
    sharpness: float | None = None
    """The factor on the log likelihoods, if there were rows to calibrate them on."""
    path: dict[str, Array] = field(default_factory=dict)
    """The attributes that show what was tried."""
    blend: tuple[float, float] | None = None
    """That of the rule which was calibrated, if it is not the textbook's."""
    loss: float = math.inf
    loss_error: float = 0.0


def choose_amount(coordinates: Coordinates, k: int) -> Choice:
    request, core = coordinates.request, coordinates.core
    if request.search is None:
        return Choice(coordinates, request.amount)
    if request.search == "auto":
        return _checked_estimate(coordinates, k)
    choice = _most_accurate(coordinates, k)
    variances = core.statistics.within_variances[coordinates.varying]
    if request.pencil and choice.sharpness and variances.mean() > _UNEVEN * np.median(variances):
        diagonal = coordinates_of(core, request, coordinates.plan, variance_target(core))
        other = _most_accurate(diagonal, k)
        return other if other.loss < choice.loss - choice.loss_error else choice
    return choice


def variance_target(core: WithinScatter) -> Array:
    """A column may be constant within a few rows by chance, so `fit` imagines one that differs."""
    statistics = core.statistics
    if core.rows is None:
        return diagonal_target(statistics)
    return diagonal_target(statistics, 1 / (1 + statistics.n_cases - statistics.n_classes))


def path_amounts(statistics: ClassStatistics, faintest: float = math.inf) -> Array:
    """Amounts far below the smallest variance, or above the sum of all, change nothing more.

    `faintest` is the least variance of a combination of columns.
    """
    variances = statistics.within_variances
    least = min(1e-3 * statistics.least_variance, 1e-2 * faintest) / (variances.mean() or 1)
    decades = math.floor(-math.log10(min(max(least, 1e-300), 1e-2)))
    exponents = range(2, decades + 1, math.ceil(decades / _MOST_DECADES))
    amounts = np.array([*_AMOUNTS, *(float(f"1e-{exponent}") for exponent in exponents)])
    return amounts[amounts <= 1 - 1 / (len(variances) + 100)]


def _checked_estimate(coordinates: Coordinates, k: int) -> Choice:
    """Ledoit and Wolf's amount, unless another is clearly better."""
    core, reduction, plan = coordinates.core, coordinates.reduction, coordinates.plan
    if core.rows is None:
        return Choice(coordinates, estimated_amount(core))
    is_at_hand = reduction is not None and coordinates.is_standardised
    estimate = estimated_amount(core, reduction.within if reduction and is_at_hand else None)
    estimate = min(estimate * (core.statistics.effective_count / core.statistics.n_cases), 1.0)
    odds = _ODDS
    if plan.tries_few:
        odds = _few_odds(estimate, plan, is_wide=core.statistics.n_rows <= core.size)
    elif reduction is not None and is_at_hand and reduction.size <= _SMALL:
        odds = _distinct(odds, reduction.within)
    others = odds / (1 + odds)
    amounts = np.sort(
        np.append(others[(others != estimate) & coordinates.resolves(others)], estimate)
    )[::-1].copy()
    evidence = evidence_for(coordinates, amounts, k)
    if evidence is None:
        return Choice(coordinates, estimate)
    own_index = int(np.argmax(amounts == estimate))
    best = evidence.least_loss(own_index, _TIED_AUTO)
    if not evidence.is_clearly_better(best, own_index):
        return _choice(coordinates, evidence, own_index)
    if best > own_index and plan.tries_few and plan.scoring == "left out":
        # The few lie far apart, so another may be better still.
        return _checked_estimate(replace(coordinates, plan=plan._replace(tries_few=False)), k)
    return _choice(coordinates, evidence, best)


def _few_odds(estimate: float, plan: FitPlan, is_wide: bool) -> Array:
    own = estimate / max(1 - estimate, 1 / _ODDS[0])
    larger = [10 * own] if own < _ODDS[1] else []
    if plan.is_rough:  # there are many rows, and no direction is very faint
        return np.array([*larger, _ODDS[-1]])
    # Without a reduction, a small amount takes many passes on wide data.
    smaller = own / 100 if is_wide and plan.reduction is None else min(own / 100, 1e-3)
    is_open = plan.seeks_faint and smaller > _ODDS[-1]
    return np.array([*larger, smaller, _ODDS[-1]] if is_open else [*larger, smaller])


def _distinct(odds: Array, correlations: Array) -> Array:
    """Down to below the least eigenvalue, without those that hardly change the condition number."""
    values = lapack.dsyev(correlations, compute_v=False)[0]
    if 100 * EPS * values[-1] < values[0] < 10 * odds[-1]:
        odds = np.append(odds, values[0] / 100)
    levels = np.log((values[-1] + odds) / (max(values[0], 0) + odds)) // _DISTINCT
    return odds[np.append(levels[:-1] != levels[1:], True)]


def _most_accurate(coordinates: Coordinates, k: int) -> Choice:
    """Log loss decides among ties, as when the classes are too unequal for accuracy to tell."""
    if coordinates.has_diagonal_target:
        amounts = _ODDS / (1 + _ODDS)
    else:
        amounts = path_amounts(coordinates.core.statistics, coordinates.faintest_variance())
    amounts = amounts[coordinates.resolves(amounts)]
    evidence = None if coordinates.core.rows is None else evidence_for(coordinates, amounts, k)
    if evidence is None:
        return simulated_choice(coordinates, amounts, k)
    first = evidence.least_loss(int(evidence.mean(evidence.right).argmax()), 0)
    best = evidence.least_loss(first, _TIED_CV)
    return _choice(
        coordinates, evidence, best if evidence.is_clearly_better(best, first) else first
    )


def simulated_choice(coordinates: Coordinates, amounts: Array, k: int) -> Choice:
    accuracies = simulated_accuracies(coordinates, amounts, k)
    path = {"cv_shrinkages_": amounts, "cv_scores_": accuracies}
    return Choice(coordinates, float(amounts[accuracies.argmax()]), path=path)


def _choice(coordinates: Coordinates, evidence: Evidence, index: int) -> Choice:
    losses = evidence.mean(evidence.losses)
    path = {
        "cv_shrinkages_": evidence.amounts,
        "cv_scores_": evidence.mean(evidence.right).round(12),
        "cv_log_losses_": losses,
    }
    amount, sharpness = float(evidence.amounts[index]), float(evidence.sharpness[index])
    error = float(evidence.error(evidence.losses[index]))
    blend = (1.0, 1.0) if coordinates.plan.scoring == "left out" else None
    return Choice(coordinates, amount, sharpness, path, blend, float(losses[index]), error)

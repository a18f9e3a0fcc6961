"""Chooses the shrinkage and calibrates the rule, in one way for every reduction.

A reduction supplies only held-out scores. What is tried follows from the data's sizes and
statistics, and `budget.py` says on how many rows.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._data import ClassStatistics
from ..._linalg import TINY, Array
from ..._operators.shrinkage import (
    LEAST_SHRINKAGE,
    estimated_shrinkage,
    ledoit_wolf,
    squared_covariances,
)
from ..._operators.within import WithinScatter
from ..._runtime.threads import matmul
from ..reduction.base import Reduction, Split
from ..reduction.gram import GramReduction
from ..rule import SCORES_AT_A_TIME, gaussian_rule, textbook_weights
from ..settings import Settings
from ..target import Target
from .budget import Budget
from .calibration import Correction, fitted_correction
from .folds import CrossValidation, default_splits
from .leave_one_out import LeaveOneOut
from .scores import Scores, Validator, regression_margins

# The grid toward a diagonal target, as odds s / (1 - s). Large data stop at `_LEAST_LARGE_ODDS`.
_ODDS = np.array([
    100, 10, 3, 1, 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 1e-12,
])  # fmt: skip
_LEAST_LARGE_ODDS = 1e-8
# The grid toward the identity. It goes on in decades as far as the columns' units need.
_SHRINKAGES = [
    0.9999, 0.9995, 0.999, 0.998, 0.995, 0.99, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.1, 0.03,
]  # fmt: skip
_MOST_DECADES = 30
# The estimate takes the place of a grid point within this many decades.
_SAME_SHRINKAGE = 0.2
# With more rows and columns than this, "auto" walks along the grid rather than scoring all of it.
_LARGE = 250
# With this many rows to a column, the shrinkage matters too little to choose it again.
_TALL = 5
# Accuracies within this many standard errors are tied: with the estimate's, and with the best.
_TIED_AUTO, _TIED_CV = 1, 2
# Simulated rows, and the tolerance of the solves that they score.
_SIMULATED_ROWS, _SIMULATED_RTOL = 5000, 1e-4


@dataclass(frozen=True)
class Choice:
    """A shrinkage, with the rule that goes with it."""

    shrinkage: float
    covariance_weights: tuple[float, float]
    """The weights of S_W and of the target in the covariance that the rule uses."""
    correction: Correction = field(default_factory=lambda: Correction(1.0))
    path: dict[str, Array] = field(default_factory=dict)
    """The fitted attributes that show what was tried."""
    loss: float = math.inf
    loss_error: float = 0.0


@dataclass(frozen=True)
class Selection:
    """The search over one target. `n_features` also counts any empty columns that were dropped."""

    data: WithinScatter
    reduction: Reduction
    target: Target
    settings: Settings
    k: int
    n_features: int
    splits: list[Split] | None = None
    """The user's own folds."""

    def choose(self) -> Choice:
        if self.settings.search is None:
            return self.uncalibrated(self.settings.fixed_shrinkage)
        if self.settings.search == "auto":
            return self._checked_estimate()
        return self._most_accurate()

    def uncalibrated(self, shrinkage: float) -> Choice:
        return Choice(shrinkage, self._textbook_weights(shrinkage))

    def grid(self) -> Array:
        """Returns the falling shrinkages that may be tried."""
        statistics = self.data.statistics
        if self.target.is_flat:
            least = self.reduction.least_variance()
            grid = identity_grid(statistics, self.n_features, least)
        else:
            odds = _ODDS[_ODDS >= _LEAST_LARGE_ODDS] if self._is_large else _ODDS
            grid = odds / (1 + odds)
        return grid[self.reduction.resolves(grid)]

    def simulated(self, shrinkages: Array) -> Choice:
        """Chooses on rows drawn from Gaussian classes, where no real ones can be held out."""
        settings, statistics, rng = self.settings, self.data.statistics, self.settings.options.rng
        shares = statistics.weights / statistics.total_weight
        codes = rng.choice(len(shares), _SIMULATED_ROWS, p=shares)
        noise = rng.standard_normal((_SIMULATED_ROWS, self.k))
        options = replace(settings.options, rtol=_SIMULATED_RTOL, loose=True, progress=False)
        priors, accuracies = settings.class_priors(statistics.weights), np.zeros(len(shrinkages))
        for index, shrinkage in enumerate(shrinkages.tolist()):
            found = self.reduction.components(shrinkage, self.k, options)
            rule, centroids = gaussian_rule(
                found, self._textbook_weights(shrinkage), statistics, priors
            )
            rule = rule.with_priors(priors, shares > 0)
            values, axes = np.linalg.eigh(found.within_part / (1 - shrinkage))
            rows = matmul(noise[:, : len(values)], (axes * np.sqrt(values.clip(0))).T)
            slabs = np.array_split(
                rows + centroids[codes], 1 + len(codes) * len(shares) // SCORES_AT_A_TIME
            )
            guesses = [
                (matmul(slab, rule.slopes.T) + rule.offsets).argmax(axis=1) for slab in slabs
            ]
            accuracies[index] = np.mean(np.concatenate(guesses) == codes)
        path = {"cv_shrinkages_": shrinkages, "cv_scores_": accuracies}
        return replace(self.uncalibrated(float(shrinkages[accuracies.argmax()])), path=path)

    def _checked_estimate(self) -> Choice:
        """Keeps Ledoit and Wolf's estimate, unless another shrinkage is clearly better."""
        estimate = self._estimate()
        if self.data.rows is None:
            return self.uncalibrated(estimate)
        grid = self.grid()
        distances = np.abs(_decades(grid) - _decades(estimate))
        grid = np.sort(np.append(grid[distances > _SAME_SHRINKAGE], estimate))[::-1].copy()
        first_tried = self._first_tried(grid, estimate)
        validator = self._validator(grid[grid >= first_tried[-1]], len(first_tried))
        if not validator.has_rows:
            return self.uncalibrated(estimate)
        first_tried = self._first_tried(_reliable(validator, grid, estimate), estimate)
        scores = self._scores(validator, first_tried)
        scores = scores.among(_reliable(validator, first_tried, estimate))

        def checked(scores: Scores) -> int:
            own = scores.index(estimate)
            best = scores.least_loss(own, _TIED_AUTO)
            return best if scores.is_clearly_better(best, own) else own

        if scores.shrinkages[checked(scores)] != estimate:
            scores = _walked(validator, grid, scores, self._scores, checked)
        return self._calibrated(validator, grid, scores, checked(scores))

    def _first_tried(self, grid: Array, estimate: float) -> Array:
        """Large data start with a decade on either side, and with the least if they are tall."""
        if not self._is_large:
            return grid
        own, decades = int(np.argmax(grid == estimate)), _decades(grid)
        places = [own, *(np.abs(decades - decades[own] - step).argmin() for step in (1, -1))]
        # A signal in a direction of very little variance takes more rows than columns to see.
        if self.data.statistics.n_rows > self.data.size:
            places.append(len(grid) - 1)
        return grid[np.unique(places)]

    def _most_accurate(self) -> Choice:
        """Log loss decides among ties, as when the classes are too unequal for accuracy to tell."""
        grid = self.grid()
        if self.data.rows is None:
            return self.simulated(grid)
        validator = self._validator(grid, len(grid))
        if not validator.has_rows:
            return self.simulated(grid)
        scores = self._scores(validator, _reliable(validator, grid, grid[0]))
        scores = scores.among(_reliable(validator, grid, grid[0]))
        first = scores.least_loss(int(scores.mean(scores.right).argmax()), 0)
        best = scores.least_loss(first, _TIED_CV)
        chosen = best if scores.is_clearly_better(best, first) else first
        return self._calibrated(validator, grid, scores, chosen)

    def _estimate(self) -> float:
        """Returns Ledoit and Wolf's shrinkage for Gaussian rows, in the units of the target."""
        data, statistics, reduction = self.data, self.data.statistics, self.reduction
        if self.target.name == "diagonal" and data.rows is None:
            return estimated_shrinkage(data)
        variances = statistics.within_variances / self.target.values
        signal = reduction.squared_norm() - float(variances @ variances)
        return ledoit_wolf(signal, variances, statistics.n_cases)

    def _validator(self, grid: Array, n_shrinkages: int) -> Validator:
        """Leaves out single rows where the reduction can do that exactly, and else folds.

        About `n_shrinkages` will be scored, from within the range of the grid at first.
        """
        reduction, settings, statistics = self.reduction, self.settings, self.data.statistics
        folds = functools.partial(
            CrossValidation, reduction, shrinkages=grid, is_fisher=settings.is_fisher, k=self.k,
            covariance_weights=self._validated_weights,
        )  # fmt: skip
        if self.splits is not None:
            validator = folds(self.splits, len(self.splits))
            if not validator.has_rows:
                warnings.warn(
                    "No fold holds out a row whose class it also trains on, so the shrinkage is "
                    "not checked and the probabilities are not calibrated. Give groups or cv that "
                    "spread each class over the folds.",
                    stacklevel=8,
                )
            return validator
        if isinstance(reduction, GramReduction):
            size = reduction.scatter.size
            if self._has_fishers_rule:
                n_rows = self._budget.rows_to_score(size, n_shrinkages)
                return LeaveOneOut(reduction, self.k, n_rows, settings.options)
            n_spectra = 1 if self.target.is_flat else 1 + n_shrinkages
            n_folds, n_rows = self._budget.gram_folds(size, n_shrinkages, n_spectra, self.k)
        else:
            n_folds, n_rows = self._budget.krylov_folds()
        assert self.data.rows is not None
        splits = default_splits(self.data.rows, statistics, n_rows, settings.options.rng)
        return folds(splits, n_folds)

    def _scores(self, validator: Validator, shrinkages: Array) -> Scores:
        """Scores the Gaussian rule."""
        return Scores.of(shrinkages, validator.margins(shrinkages), self.data.statistics.weights)

    def _regression_scores(self, validator: Validator, shrinkages: Array) -> Scores:
        """Scores the ridge regression on which the correction builds."""
        batches = [validator.class_scores(shrinkage, 0) for shrinkage in shrinkages.tolist()]
        margins = [regression_margins(same_rows) for same_rows in zip(*batches, strict=True)]
        return Scores.of(shrinkages, margins, self.data.statistics.weights)

    def _for_the_regression(
        self, validator: Validator, grid: Array, scores: Scores, index: int
    ) -> float:
        """Returns the shrinkage that suits the regression, if that is the better rule."""
        others = self._regression_scores(validator, scores.shrinkages[index : index + 1])
        if scores.is_clear_gain(scores.losses[index] - others.losses[0]):
            least_loss = functools.partial(Scores.least_loss, standard=0, leeway=math.inf)
            others = _walked(validator, grid, others, self._regression_scores, least_loss)
        return float(others.shrinkages[others.least_loss(0, math.inf)])

    def _calibrated(self, validator: Validator, grid: Array, scores: Scores, index: int) -> Choice:
        """Fits the rule to the held-out rows, which may move the shrinkage to suit it."""
        statistics, shrinkage = self.data.statistics, float(scores.shrinkages[index])
        n_rows = self._budget.rows_to_correct()
        if n_rows and self.settings.is_fisher and statistics.n_rows < _TALL * self.data.size:
            shrinkage = self._for_the_regression(validator, grid, scores, index)
            if shrinkage not in scores.shrinkages:
                scores = scores.merged(self._scores(validator, np.array([shrinkage])))
            index = scores.index(shrinkage)
        covariance_weights, factor = (
            self._validated_weights(shrinkage),
            float(scores.inverse_temperatures[index]),
        )
        correction = Correction(factor)
        if n_rows:
            batches = validator.class_scores(shrinkage, n_rows)
            shares = statistics.weights / statistics.total_weight
            correction = fitted_correction(
                batches, shares, factor, covariance_weights[0] * (1 - shrinkage)
            )
        losses = scores.mean(scores.losses)
        path = {
            "cv_shrinkages_": scores.shrinkages,
            "cv_scores_": scores.mean(scores.right).round(12),
            "cv_log_losses_": losses,
        }
        error = float(scores.error(scores.losses[index]))
        return Choice(shrinkage, covariance_weights, correction, path, float(losses[index]), error)

    def _textbook_weights(self, shrinkage: float) -> tuple[float, float]:
        return textbook_weights(self.settings, self.data.statistics, self.n_features, shrinkage)

    def _validated_weights(self, shrinkage: float) -> tuple[float, float]:
        """Fisher's rule uses B itself, since the temperature makes up for its bias."""
        return (1.0, 1.0) if self._has_fishers_rule else self._textbook_weights(shrinkage)

    @property
    def _has_fishers_rule(self) -> bool:
        """With one component, the trace ratio's is Fisher's."""
        return self.settings.is_fisher or (self.k == 1 and self.target.is_flat)

    @property
    def _is_large(self) -> bool:
        return min(self.data.statistics.n_rows, self.data.size) > _LARGE

    @property
    def _budget(self) -> Budget:
        statistics, search = self.data.statistics, str(self.settings.search)
        return Budget(statistics.n_rows, self.data.size, statistics.n_classes, search)


def _decades(shrinkages: Array | float) -> Array:
    """Returns the logarithms of the odds, with a shrinkage of one a decade above the grid."""
    return np.log10(shrinkages / np.maximum(1 - shrinkages, 0.1 / _ODDS[0]))


def _reliable(validator: Validator, shrinkages: Array, kept: float) -> Array:
    """Returns the shrinkages that can be scored reliably, and `kept` in any case."""
    return shrinkages[(shrinkages >= validator.least_shrinkage) | (shrinkages == kept)]


def _walked(
    validator: Validator,
    grid: Array,
    scores: Scores,
    score: Callable[[Validator, Array], Scores],
    best: Callable[[Scores], int],
) -> Scores:
    """Scores more of the grid, until the best shrinkage's neighbours on it have been scored."""
    while True:
        shrinkage = scores.shrinkages[best(scores)]
        place = int(np.argmax(grid == shrinkage))
        neighbours = _reliable(validator, grid[max(place - 1, 0) : place + 2], shrinkage)
        untried = np.setdiff1d(neighbours, scores.shrinkages)
        if not len(untried):
            return scores
        # The optimum most likely lies toward the others, so the far side may never be needed.
        untried = untried[-1:] if shrinkage < scores.shrinkages[0] else untried[:1]
        more = score(validator, untried)
        scores = scores.merged(more.among(_reliable(validator, untried, shrinkage)))


def identity_grid(statistics: ClassStatistics, n_features: int, least_variance: float) -> Array:
    """Shrinkages far below the least variance, or above the sum of all, change nothing more."""
    mean_variance = statistics.within_variances.sum() / n_features or 1
    least = min(1e-3 * statistics.least_variance, 1e-2 * least_variance) / mean_variance
    decades = math.floor(-math.log10(min(max(least, TINY), 1e-2)))
    exponents = range(2, decades + 1, math.ceil(decades / _MOST_DECADES))
    grid = np.array([*_SHRINKAGES, *(float(f"1e-{exponent}") for exponent in exponents)])
    return grid[grid <= 1 - 1 / (n_features + 100)]


def format_1_choice(selection: Selection) -> Choice:
    """Chooses as the first release did, for batches that it stored before it had solved them."""
    data, search = selection.data, selection.settings.search
    if search == "cv":
        grid = identity_grid(data.statistics, selection.n_features, math.inf)
        return selection.simulated(grid[(grid >= 1e-6) | np.isin(grid, (1e-8, 1e-10))])
    if search == "auto":
        size, signal = np.count_nonzero(data.diagonal()), squared_covariances(data, data.diagonal())
        noise = (size**2 + size + signal) / data.statistics.effective_count
        return selection.uncalibrated(
            max(LEAST_SHRINKAGE, noise / signal) if noise < signal else 1.0
        )
    return selection.choose()

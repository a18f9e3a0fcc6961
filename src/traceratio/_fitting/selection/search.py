"""Chooses the shrinkage and calibrates the rule, in one way for every reduction.

A validator supplies the scores of held-out rows. "auto" starts from Ledoit and Wolf's estimate and
walks along the grid while that clearly helps; "cv" scores the whole grid. Then the rule is fitted
at the chosen shrinkage. `budget.py` says how many rows each step gets.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._linalg import EPS, Array
from ..._operators.shrinkage import estimated_shrinkage, ledoit_wolf
from ..._operators.within import WithinScatter, is_wide
from ..reduction.base import Reduction, Split
from ..reduction.gram import GramReduction
from ..rule import textbook_weights
from ..settings import Settings
from ..target import Target
from . import budget
from .calibration import Calibration, fitted_calibration, shared_fraction
from .copies import find_copies
from .folds import CrossValidation
from .grid import DIAGONAL_GRID, around, identity_grid, with_estimate
from .leave_one_out import LeaveOneOut
from .scores import Scores, Validator, regression_margins
from .simulation import simulated_accuracies
from .splits import default_splits

# Up to this many entries, "auto" scores the whole grid, which takes no longer than a walk along it.
_FEW_ENTRIES = 10_000
# With fewer rows than this to a column, the shrinkage is chosen again for the ridge regression that
# the calibration draws on. With more, the shrinkage matters too little.
_TALL = 5
# A shrinkage competes on log loss if its accuracy is within this many standard errors of another's:
# the estimate's for "auto", and the most accurate one's for "cv".
_TIED_AUTO, _TIED_CV = 1, 2


@dataclass(frozen=True)
class Choice:
    """A shrinkage, with the rule that goes with it."""

    shrinkage: float
    covariance_weights: tuple[float, float]
    """The weights of S_W and of the target in the covariance that the rule uses."""
    calibration: Calibration = field(default_factory=Calibration)
    path: dict[str, Array] = field(default_factory=dict)
    """The fitted attributes that show what was tried."""
    loss: float = math.inf
    loss_error: float = 0.0


@dataclass(frozen=True)
class Selection:
    """The search over one target. `n_features` also counts any empty columns that were dropped."""

    within: WithinScatter
    reduction: Reduction
    target: Target
    settings: Settings
    k: int
    n_features: int
    splits: list[Split] | None = None
    """The user's own folds."""

    def choose(self) -> Choice:
        """Returns the shrinkage and its rule: as given, or by the search "auto" or "cv"."""
        if self.settings.search is None:
            return self.uncalibrated(self.settings.fixed_shrinkage)
        is_auto, statistics = self.settings.search == "auto", self.within.statistics
        choice = self._checked_estimate() if is_auto else self._most_accurate()
        # With one row a class, neither held-out rows nor S_W can set the scale of the scores.
        has_spread = (statistics.within_variances > EPS * statistics.total_variances).any()
        if has_spread or choice.loss < math.inf or self.within.rows is None:
            return choice
        return replace(choice, calibration=Calibration(None))

    def uncalibrated(self, shrinkage: float) -> Choice:
        """Returns this shrinkage with the paper's rule."""
        return Choice(shrinkage, self._textbook_weights(shrinkage))

    def simulated(self, grid: Array) -> Choice:
        """Returns the shrinkage that is the most accurate on simulated rows, uncalibrated."""
        accuracies = simulated_accuracies(
            self.reduction, self.settings, self.k, grid, self._textbook_weights
        )
        path = {"cv_shrinkages_": grid, "cv_scores_": accuracies}
        return replace(self.uncalibrated(float(grid[accuracies.argmax()])), path=path)

    def _checked_estimate(self) -> Choice:
        """Returns Ledoit and Wolf's estimate, unless another shrinkage is clearly better."""
        estimate, n_rows, size = self._estimate(), self.within.statistics.n_rows, self.within.size
        if self.within.rows is None:
            return self.uncalibrated(estimate)
        grid = with_estimate(self._grid(), estimate)

        def first_tried(grid: Array) -> Array:
            if n_rows * min(n_rows, size) <= _FEW_ENTRIES:
                return grid
            # Only the least shrinkage shows a signal in a direction of very little variance. Wide
            # data cannot estimate such a direction, so there it is not tried.
            return around(grid, estimate, has_least=not is_wide(self.within.statistics))

        def best(scores: Scores) -> int:
            return scores.clearly_best(scores.place(estimate), _TIED_AUTO)

        tried = first_tried(grid)
        validator = self._validator(grid[grid >= tried[-1]], len(tried))
        if not validator.has_rows:
            return self.uncalibrated(estimate)
        if not (can_score := validator.can_score(grid)).all():
            tried = first_tried(grid[can_score | (grid == estimate)])
        scores = self._gaussian_scores(validator, tried)
        if not (can_score := validator.can_score(tried)).all():
            scores = scores.among(can_score | (tried == estimate))
        if scores.shrinkages[chosen := best(scores)] != estimate:
            scores = _walked(validator, grid, scores, self._gaussian_scores, best)
            chosen = best(scores)
        return self._calibrated(validator, grid, scores, chosen)

    def _most_accurate(self) -> Choice:
        """Returns the grid's most accurate shrinkage, or a nearly tied one of clearly lower loss.

        Nearly tied means within `_TIED_CV` standard errors. Log loss is needed where the classes
        are too unequal for accuracy to tell. If no row can be held out, simulated rows are scored.
        """
        grid = self._grid()
        if self.within.rows is None or not (validator := self._validator(grid, len(grid))).has_rows:
            return self.simulated(grid)
        tried = grid[validator.can_score(grid) | (grid == grid[0])]
        scores = self._gaussian_scores(validator, tried)
        if (can_score := validator.can_score(tried)).any():
            scores = scores.among(can_score)
        else:
            scores = scores.among(tried == grid[0])
        most_accurate = int(scores.mean(scores.right).argmax())
        first = scores.least_loss(scores.as_accurate(most_accurate, 0))
        return self._calibrated(validator, grid, scores, scores.clearly_best(first, _TIED_CV))

    def _calibrated(self, validator: Validator, grid: Array, scores: Scores, index: int) -> Choice:
        """Returns the shrinkage at `index` with its calibration, fitted to held-out rows.

        With few rows for the columns, `_suited_to_regression` may replace that shrinkage.
        """
        statistics, shrinkage = self.within.statistics, float(scores.shrinkages[index])
        calibration = None
        if self._n_for_rule:
            suited = shrinkage
            if self.settings.is_fisher and statistics.n_rows < _TALL * self.within.size:
                suited = self._suited_to_regression(validator, grid, scores, index)
            batches = validator.class_scores(suited, for_rule=True)
            is_own = self.splits is None
            calibration = fitted_calibration(batches, statistics, scores.design_effect, is_own)
            if calibration is not None and suited != shrinkage:
                if suited not in scores.shrinkages:
                    scores = scores.merged(self._gaussian_scores(validator, np.array([suited])))
                shrinkage, index = suited, scores.place(suited)
        if calibration is None:
            calibration = Calibration(float(scores.inverse_temperatures[index]))
        if self.n_features == self.within.size:
            calibration = calibration._replace(scale=shared_fraction(statistics))
        losses = scores.mean(scores.losses)
        path = {
            "cv_shrinkages_": scores.shrinkages,
            "cv_scores_": scores.mean(scores.right).round(12),
            "cv_log_losses_": losses,
        }
        loss, error = float(losses[index]), float(scores.error(scores.losses[index]))
        return Choice(shrinkage, self._validated_weights(shrinkage), calibration, path, loss, error)

    def _suited_to_regression(
        self, validator: Validator, grid: Array, scores: Scores, index: int
    ) -> float:
        """Returns the shrinkage at `index`, or else the best one for the ridge regression.

        It is the latter if, at `index`, the regression's log loss is clearly below the Gaussian
        rule's. The calibration then rests mostly on the regression.
        """
        others = self._regression_scores(validator, scores.shrinkages[index : index + 1])
        if scores.is_clear_gain(scores.losses[index] - others.losses[0]):
            others = _walked(validator, grid, others, self._regression_scores, Scores.least_loss)
        return float(others.shrinkages[others.least_loss()])

    def _grid(self) -> Array:
        """Returns the falling shrinkages that may be tried."""
        grid = DIAGONAL_GRID
        if self.target.is_flat:
            least = self.reduction.least_variance()
            grid = identity_grid(self.within.statistics, self.n_features, least)
        return grid[self.reduction.resolves(grid)]

    def _estimate(self) -> float:
        """Returns Ledoit and Wolf's shrinkage for Gaussian rows, in the units of the target."""
        within, statistics, reduction = self.within, self.within.statistics, self.reduction
        if self.target.name == "diagonal" and within.rows is None:
            return estimated_shrinkage(within)
        variances = statistics.within_variances / self.target.values
        signal = reduction.squared_norm() - float(variances @ variances)
        return ledoit_wolf(signal, variances, statistics.n_cases)

    def _validator(self, grid: Array, n_shrinkages: int) -> Validator:
        """Returns leave-one-out for Fisher's rule in a Gram reduction, and else folds.

        The user's own folds always take precedence. About `n_shrinkages` shrinkages will be scored,
        at first within the range of `grid`.
        """
        reduction, rows, statistics = self.reduction, self.within.rows, self.within.statistics
        assert rows is not None
        copies, rng, k = find_copies(rows, statistics), self.settings.options.rng, self.k
        folds = functools.partial(
            CrossValidation, reduction, k, copies, shrinkages=grid,
            covariance_weights=self._validated_weights,
        )  # fmt: skip
        if self.splits is not None:
            return folds(self.splits, len(self.splits))
        if not isinstance(reduction, GramReduction):
            n_folds = budget.krylov_folds(statistics.n_rows)
        elif self._has_fishers_rule:
            n_scored = budget.rows_to_score(str(self.settings.search), statistics.n_classes)
            return LeaveOneOut(reduction, k, copies, n_shrinkages, n_scored, self._n_for_rule, rng)
        else:
            n_spectra = 1 if self.target.is_flat else 1 + n_shrinkages
            n_folds = budget.gram_folds(
                statistics.n_rows, self.within.size, reduction.scatter.size, k, n_spectra
            )
        n_scored = budget.rows_to_score("cv", statistics.n_classes)
        return folds(default_splits(rows, statistics.counts, copies, n_scored, rng), n_folds)

    def _gaussian_scores(self, validator: Validator, shrinkages: Array) -> Scores:
        """Returns the scores of the Gaussian rule."""
        return Scores.of(shrinkages, validator.margins(shrinkages), self.within.statistics.weights)

    def _regression_scores(self, validator: Validator, shrinkages: Array) -> Scores:
        """Returns the scores of the ridge regression, which the calibrated rule also draws on."""
        batches = [validator.class_scores(shrinkage) for shrinkage in shrinkages.tolist()]
        margins = [regression_margins(same_rows) for same_rows in zip(*batches, strict=True)]
        return Scores.of(shrinkages, margins, self.within.statistics.weights)

    def _textbook_weights(self, shrinkage: float) -> tuple[float, float]:
        """Returns the weights of S_W and of the target in the uncalibrated rule's covariance."""
        return textbook_weights(self.settings, self.within.statistics, self.n_features, shrinkage)

    def _validated_weights(self, shrinkage: float) -> tuple[float, float]:
        """Returns the weights of S_W and of the target in the calibrated rule's covariance.

        Fisher's rule uses B itself, and leaves its scale to the temperature.
        """
        return (1.0, 1.0) if self._has_fishers_rule else self._textbook_weights(shrinkage)

    @property
    def _n_for_rule(self) -> int:
        """How many held-out rows the rule is fitted to, or 0 if it gets only a temperature."""
        statistics = self.within.statistics
        return budget.rows_to_calibrate(statistics.n_rows, self.within.size, statistics.n_classes)

    @property
    def _has_fishers_rule(self) -> bool:
        """Whether the components are Fisher's, as the trace ratio's are if there is only one."""
        return self.settings.is_fisher or (self.k == 1 and self.target.is_flat)


def _walked(
    validator: Validator,
    grid: Array,
    scores: Scores,
    score: Callable[[Validator, Array], Scores],
    best: Callable[[Scores], int],
) -> Scores:
    """Returns `scores` with more of the grid, until the best one's neighbours have been scored.

    Where unscored points lie between the best and a scored one, it scores the middle one, as in
    bisection. Where the best is the largest or the least so far, it scores the next point out.
    """
    while True:
        index, tried = best(scores), scores.shrinkages
        is_first, is_last = index == 0, index == len(tried) - 1
        open_grid = grid[validator.can_score(grid)]
        above = open_grid[(open_grid > tried[index]) & (is_first | (open_grid < tried[index - 1]))]
        below = open_grid[open_grid < tried[index]]
        below = below[:1] if is_last else below[below > tried[index + 1]]
        above = above[-1:] if is_first else above
        # Take the longer gap. On a tie, take the one toward the scored points, where the optimum
        # more likely lies.
        gap = max((above, below) if is_first else (below, above), key=len)
        if not len(gap):
            return scores
        untried = gap[len(gap) // 2 :][:1]
        more = score(validator, untried)
        if validator.can_score(untried)[0]:
            scores = scores.merged(more)

"""A fit from end to end: statistics, reduction, shrinkage, components and classification rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sklearn.exceptions

from .._api.result import ConvergenceWarning, warn_about
from .._data.statistics import ClassStatistics, padded
from .._linalg import Array
from .._operators.within import WithinScatter
from .._problem.checks import SingularError
from .._runtime.resources import InsufficientMemoryError
from .._runtime.warn import warn_user
from .._stages.conjugate_gradients import ALL_COMPONENTS
from .reduction.base import Components, Split
from .reduction.gram import GramReduction
from .reduction.route import reduction_of
from .rule import gaussian_rule
from .selection.search import Choice, Selection
from .settings import Settings
from .target import Target, Targets, warn_if_units_differ

FITTED = (
    "components_", "coef_", "intercept_", "means_", "xbar_", "priors_", "shrinkage_",
    "shrinkage_target_", "cv_shrinkages_", "cv_scores_", "cv_log_losses_",
    "explained_variance_ratio_", "n_iter_", "result_", "_slopes", "_offsets",
)  # fmt: skip

# With the mean variance this far above the median, "cv" for Fisher tries the other targets too.
_UNEVEN_VARIANCES = 100
# An eigengap above this fraction of the least positive column variance is not a tie.
_PLAIN_GAP = 1e-6


class _EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Both our convergence warning and scikit-learn's, so that a filter for either catches it."""


def fitted_attributes(
    within: WithinScatter,
    has_rows: Array,
    targets: Targets,
    settings: Settings,
    splits: list[Split] | None = None,
    choose: Callable[[Selection], Choice] = Selection.choose,
) -> dict[str, Any]:
    """Returns an estimator's fitted attributes, by their names.

    `within` holds only the classes that have rows. `has_rows` marks those among all the classes,
    which the attributes cover. `splits` are the user's folds, if any. `choose` picks the shrinkage
    and the calibration for one target.
    """
    statistics = within.statistics
    priors = settings.class_priors(padded(statistics.weights, has_rows, len(has_rows)))
    k = settings.wanted_components(statistics.n_classes, targets.n_features)
    selection, choice = _selected(
        within, targets, replace(settings, priors=priors[has_rows]), k, splits, choose
    )

    rank = min(statistics.n_classes - 1, within.size)
    is_cheap = isinstance(selection.reduction, GramReduction) or rank <= max(ALL_COMPONENTS, 2 * k)
    finds_all = settings.is_fisher and is_cheap
    try:
        solved = selection.reduction.components(
            choice.shrinkage, rank if finds_all else k, settings.options
        )
    except SingularError as error:
        raise _too_little_shrinkage(selection, choice.shrinkage) from error
    components = solved.leading(k) if settings.is_fisher else solved
    _check(components, statistics, settings)
    if settings.is_user_specified and settings.alpha is None:
        warn_if_units_differ(statistics, choice.shrinkage * float(selection.target.values))

    rule, centroids = gaussian_rule(
        components, choice.covariance_weights, statistics, priors[has_rows]
    )
    shares = statistics.weights / statistics.total_weight
    within_weight = choice.covariance_weights[0] * (1 - choice.shrinkage)
    calibrated = choice.calibration.applied(rule, centroids, shares, within_weight)
    rule = calibrated.with_priors(priors, has_rows)
    coef, offsets = rule.linear_form()
    fitted = choice.path | {
        "means_": padded(statistics.means, has_rows, len(has_rows)),
        "priors_": priors,
        "components_": np.array(rule.vectors.T, order="C"),
        "xbar_": rule.centre,
        "coef_": coef,
        "intercept_": offsets - coef @ rule.centre,
        "_slopes": rule.slopes,
        "_offsets": rule.offsets,
        "shrinkage_": choice.shrinkage if settings.alpha is None else None,
        "shrinkage_target_": selection.target.name,
        "result_": components.result,
        "n_iter_": components.result.n_iter,
    }
    if finds_all:
        eigenvalues = solved.result.eigenvalues.clip(0)
        fitted["explained_variance_ratio_"] = eigenvalues[:k] / (eigenvalues.sum() or 1)
    return fitted


def with_empty_columns(fitted: dict[str, Any], used: Array, n_features: int) -> dict[str, Any]:
    """Returns the attributes of a fit on the columns `used`, with zeros for the other columns."""

    def spread(values: Array) -> Array:
        whole = np.zeros((*values.shape[:-1], n_features))
        whole[..., used] = values
        return whole

    arrays = {name: spread(fitted[name]) for name in ("means_", "xbar_", "coef_", "components_")}
    result = replace(fitted["result_"], vectors=spread(fitted["components_"]).T)
    return fitted | arrays | {"result_": result}


def _selected(
    within: WithinScatter,
    targets: Targets,
    settings: Settings,
    k: int,
    splits: list[Split] | None,
    choose: Callable[[Selection], Choice],
) -> tuple[Selection, Choice]:
    """Returns the search over the chosen target, and the shrinkage and rule that it chose.

    Under "cv", Fisher's criterion also tries the other targets if the variances are very uneven.
    """

    def select(target: Target) -> tuple[Selection, Choice]:
        reduction = reduction_of(within, settings, target, k)
        count = min(k, reduction.max_components)
        selection = Selection(
            within, reduction, target, settings, count, targets.n_features, splits
        )
        try:
            return selection, choose(selection)
        except MemoryError as error:
            raise InsufficientMemoryError(
                f"The memory ran out while scoring {within.statistics.n_classes:,} classes to "
                "choose the shrinkage. Allow the process more, or give a number for shrinkage."
            ) from error

    selection, choice = select(
        targets.named(settings.target_name) if settings.alpha is None else Target("identity", 1.0)
    )
    is_target_open = settings.search == "cv" and not settings.shrinkage_target
    is_scored = choice.loss < np.inf
    if settings.is_fisher and is_target_open and is_scored:
        variances = within.statistics.within_variances[within.statistics.total_variances > 0]
        is_uneven = variances.mean() > _UNEVEN_VARIANCES * np.median(variances)
        for name in ("diagonal", "kurtosis") if is_uneven else ():
            other_selection, other_choice = select(targets.named(name))
            if other_choice.loss < choice.loss - choice.loss_error:
                selection, choice = other_selection, other_choice
    return selection, choice


def _check(components: Components, statistics: ClassStatistics, settings: Settings) -> None:
    """Refuses fewer components than were asked for, and warns about doubtful ones."""
    result = components.result
    if (found := result.vectors.shape[1]) < (settings.n_components or 0):
        raise ValueError(
            f"n_components={settings.n_components} is too many: the training data vary in only "
            f"{found} directions. Ask for no more than that."
        )
    if components.has_null_directions:
        warn_user(
            "Some components lie, at least in part, in directions where the training data do not "
            "vary, and there are too many of those to set aside. Use precompute=True, or "
            'shrinkage_target="identity" with fewer components or more shrinkage.'
        )
    # Fisher's ties are among directions that separate nothing, or that separate equally well.
    is_unique = components.is_unique or settings.is_fisher or components.has_null_directions
    if not (is_unique or settings.is_user_specified):
        # A shrinkage on the scale of the largest column makes a plain gap look small.
        variances = statistics.total_variances
        is_unique = result.eigengap > _PLAIN_GAP * variances[variances > 0].min()
    warn_about(result, is_unique, _EstimatorConvergenceWarning, stacklevel=5)


def _too_little_shrinkage(selection: Selection, shrinkage: float) -> ValueError:
    """Returns the error for a singular B, with its likely cause."""
    within, settings = selection.within, selection.settings
    setting = f"shrinkage={settings.shrinkage!r}"
    cause = "the classes differ in a direction in which none of them varies"
    if settings.alpha is not None:
        setting = f"alpha={settings.alpha!r}"
    if within.max_rank() < np.count_nonzero(within.statistics.total_variances):
        cause = (
            f"X has only {within.statistics.n_rows} rows for its {selection.n_features} features"
        )
    elif shrinkage or not isinstance(selection.reduction, GramReduction):
        cause += ", or the features are in very different units"
    return ValueError(
        f"With {setting}, the within-class covariance is singular: {cause}. "
        "Use the default shrinkage, or a larger number."
    )

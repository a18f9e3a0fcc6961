"""From class statistics and S_W to an estimator's fitted attributes."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sklearn.exceptions

from .._linalg import Array
from .._operators.within import WithinScatter
from .._planning.fits import FitOutline, plan_fit
from .._solvers.result import ConvergenceWarning, warn_about
from .amount import Choice, choose_amount, variance_target
from .components import Components, components_of
from .coordinates import Coordinates, coordinates_of, witnesses_of
from .request import Request
from .rule import Rule, blend_of

FITTED = (
    "components_", "coef_", "intercept_", "means_", "xbar_", "priors_", "shrinkage_",
    "shrinkage_target_", "cv_shrinkages_", "cv_scores_", "cv_log_losses_",
    "explained_variance_ratio_", "n_iter_", "result_", "_slopes", "_offsets",
)  # fmt: skip

# In units of the least variance of a column.
_PLAIN_GAP = 1e-6


class _EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by filters for either library's warning."""


def fitted_attributes(
    core: WithinScatter,
    request: Request,
    choose: Callable[[Coordinates, int], Choice] = choose_amount,
) -> dict[str, Any]:
    statistics = core.statistics
    priors = request.class_priors(statistics.weights)
    k = request.wanted_components(statistics.n_classes, core.size)
    plan = plan_fit(_outline(core, request, k))
    coordinates = coordinates_of(core, request, plan, _target(core, request))
    choice = choose(coordinates, coordinates.most_components(k))
    solved = components_of(choice.coordinates, choice.amount, plan.n_solved, request.options)
    components = solved.leading(k) if request.pencil else solved
    _check(components, choice.coordinates)
    blend = choice.blend or blend_of(request, statistics, choice.amount)
    rule = Rule.of(components, blend, statistics, priors, choice.sharpness or 1)
    fitted = {"means_": statistics.means, "priors_": priors, **_model(rule), **_amount(choice)}
    if request.pencil and plan.n_solved >= min(statistics.n_classes - 1, core.size):
        eigenvalues = solved.result.eigenvalues.clip(0)
        fitted["explained_variance_ratio_"] = eigenvalues[:k] / (eigenvalues.sum() or 1)
    return fitted | {"result_": components.result, "n_iter_": components.result.n_iter}


def _outline(core: WithinScatter, request: Request, k: int) -> FitOutline:
    return FitOutline(
        storage=None if core.rows is None else core.rows.storage,
        n_rows=core.statistics.n_rows,
        size=core.size,
        n_classes=core.statistics.n_classes,
        k=k,
        pencil=request.pencil,
        search=request.search,
        amount=0.0 if request.search else request.amount,
        has_diagonal_target=request.search == "auto",
        precompute="auto" if request.precompute == "auto" else bool(request.precompute),
        must_be_exact=request.options.method != "auto" or witnesses_of(core, request) is not None,
        correlation=lambda: core.correlation,
    )


def _target(core: WithinScatter, request: Request) -> float | Array:
    if request.alpha is not None:
        return 1.0
    if request.search == "auto":
        return variance_target(core)
    return core.statistics.mean_variance


def _check(components: Components, coordinates: Coordinates) -> None:
    request, result = coordinates.request, components.result
    if (found := len(components.spread)) < (request.n_components or 0):
        raise ValueError(
            f"n_components={request.n_components} is too many: the training data vary in only "
            f"{found} directions. Ask for no more than that."
        )
    if components.strays:
        warnings.warn(
            "Some components lie in directions where the training data do not vary, and there "
            "are too many of those to set aside. Use precompute=True, fewer components or more "
            "shrinkage.",
            stacklevel=4,
        )
    # Fisher's ties are among directions that separate nothing, or that separate equally well.
    unique = components.unique or request.pencil or components.strays
    if request.search and not unique:
        # An amount on the scale of the largest column makes a plain gap among the rest look small.
        least = coordinates.core.statistics.total_variances[coordinates.varying].min()
        unique = result.eigengap > _PLAIN_GAP * least
    warn_about(result, unique, _EstimatorConvergenceWarning, stacklevel=5)


def _model(rule: Rule) -> dict[str, Array]:
    coef, offsets = rule.linear_form()
    return {
        "components_": np.array(rule.vectors.T, order="C"),
        "xbar_": rule.centre,
        "coef_": coef,
        "intercept_": offsets - coef @ rule.centre,
        "_slopes": rule.slopes,
        "_offsets": rule.offsets,
    }


def _amount(choice: Choice) -> dict[str, Any]:
    return choice.path | {
        "shrinkage_": choice.amount if choice.coordinates.request.alpha is None else None,
        "shrinkage_target_": "diagonal" if choice.coordinates.has_diagonal_target else "identity",
    }

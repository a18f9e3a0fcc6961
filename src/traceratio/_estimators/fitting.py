"""From class statistics and S_W to an estimator's fitted attributes."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import sklearn.exceptions

from .._operators.regularisation import diagonal_target, estimated_amount
from .._operators.within import WithinCore
from .._solvers.result import ConvergenceWarning, warn_about
from .._typing import Array
from .path import identity_target, shrinkage_path
from .rule import Rule
from .training import Components, Request, Training

FITTED = (
    "components_",
    "coef_",
    "intercept_",
    "means_",
    "xbar_",
    "priors_",
    "shrinkage_",
    "cv_shrinkages_",
    "cv_scores_",
    "explained_variance_ratio_",
    "n_iter_",
    "result_",
    "_slopes",
    "_offsets",
)
# Fisher's problem is solved in full, for `explained_variance_ratio_`, up to this many components.
_ALL_COMPONENTS = 128


class _EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by filters for either library's warning."""


def fitted_attributes(core: WithinCore, request: Request) -> dict[str, Any]:
    statistics = core.statistics
    priors = _priors(request.priors, statistics.weights)
    rank = min(int(np.count_nonzero(statistics.weights)) - 1, core.size)
    k = _n_components(request, rank, core.size)
    fitted: dict[str, Any] = {"means_": statistics.means, "priors_": priors, "shrinkage_": None}

    def training_of(rows: WithinCore, n_solves: int = 1, wanted: int = k) -> Training:
        return Training(rows, request, wanted, n_solves)

    amount = request.shrinkage if request.alpha is None else request.alpha
    if amount == "cv":
        amounts, scores = shrinkage_path(core, training_of, priors, request.options.rng)
        fitted |= {"cv_shrinkages_": amounts, "cv_scores_": scores}
        amount = amounts[scores.argmax()]
    in_full = request.pencil and (rank <= max(_ALL_COMPONENTS, 2 * k) or core.is_settled)
    training = training_of(core, wanted=rank if in_full else k)
    target: float | Array = identity_target(statistics) if request.alpha is None else 1.0
    if amount == "auto":
        amount, target = estimated_amount(core), diagonal_target(core)
    if request.alpha is None:
        fitted["shrinkage_"] = float(amount or 0)
    components = training.solve(float(amount or 0), target)
    if training.k < (request.n_components or 0):
        raise ValueError(
            f"n_components={k} is too many: the training data vary in only {training.k} "
            "directions. Ask for no more than that."
        )
    if in_full:
        eigenvalues = components.result.eigenvalues.clip(0)
        fitted["explained_variance_ratio_"] = eigenvalues[:k] / (eigenvalues.sum() or 1)
        components = _leading(components, k)
    _warn_about(components, request.pencil)
    return fitted | _model(components, Rule.of(components, statistics, priors))


def check_request(request: Request, n_features: int, n_classes: int | None) -> None:
    """Refuses now what no later rows could make right. `n_classes` is None if more may come."""
    rank = n_features if n_classes is None else min(n_classes - 1, n_features)
    _n_components(request, rank, n_features)
    if n_classes is not None and request.priors is not None:
        _checked_priors(request.priors, np.ones(n_classes))


def _model(components: Components, rule: Rule) -> dict[str, Any]:
    slopes, offsets = rule.slopes, rule.offsets
    if len(offsets) == 2:
        slopes, offsets = np.diff(slopes, axis=0), np.diff(offsets)
    coef = slopes @ rule.vectors.T
    return {
        "components_": np.array(rule.vectors.T, order="C"),
        "xbar_": rule.centre,
        "coef_": coef,
        "intercept_": offsets - coef @ rule.centre,
        "result_": components.result,
        "n_iter_": components.result.n_iter,
        "_slopes": rule.slopes,
        "_offsets": rule.offsets,
    }


def _n_components(request: Request, rank: int, size: int) -> int:
    k = request.n_components or rank
    if k > size:
        raise ValueError(f"n_components={k} must not exceed the number of features, {size}.")
    if request.pencil and k > rank:
        raise ValueError(
            f"n_components={k} is more than FisherLDA can give. The between-class scatter has rank "
            f"at most n_classes - 1 = {rank}, so further directions would be arbitrary. "
            "Ask for fewer, or use TraceRatioLDA."
        )
    return k


def _priors(given: Any, weights: Array) -> Array:
    if given is None:
        return weights / weights.sum()
    priors = _checked_priors(given, weights)
    if abs(priors.sum() - 1) > 1e-5:
        warnings.warn("The priors do not sum to 1, so they are rescaled.", stacklevel=4)
    priors[weights == 0] = 0
    return priors / priors.sum()


def _checked_priors(given: Any, weights: Array) -> Array:
    priors = np.array(given, np.float64)
    if priors.shape != weights.shape:
        raise ValueError(
            f"priors has shape {priors.shape}; it needs one for each of the {len(weights)} "
            "classes. A class whose rows all have weight zero does not count."
        )
    if not (np.isfinite(priors).all() and priors.min() >= 0 and priors[weights > 0].any()):
        raise ValueError("priors must be finite and non-negative, and not all zero.")
    return priors


def _leading(components: Components, k: int) -> Components:
    result = components.result
    if len(result.eigenvalues) <= k:
        return components
    vectors, values = components.vectors[:, :k].copy(order="F"), result.eigenvalues
    return dataclasses.replace(
        components,
        vectors=vectors,
        spread=components.spread[:k, :k],
        shifted=components.shifted[:k, :k],
        result=dataclasses.replace(
            result,
            vectors=vectors,
            eigenvalues=values[:k],
            eigengap=float(values[k - 1] - values[k]),
        ),
    )


def _warn_about(components: Components, pencil: bool) -> None:
    if components.strays:
        warnings.warn(
            "Some components lie in directions where the training data do not vary, and this "
            "route cannot rule those out. Use precompute=True, fewer components or more shrinkage.",
            stacklevel=4,
        )
    # Fisher's ties are among directions that separate nothing, or that separate equally well.
    unique = components.unique or pencil or components.strays
    warn_about(components.result, unique, _EstimatorConvergenceWarning, stacklevel=5)

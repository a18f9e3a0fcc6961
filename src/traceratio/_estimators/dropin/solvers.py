"""The fitted attributes of each of scikit-learn's solvers, with a score for every class."""

from typing import Any

import numpy as np

from ..._data import ClassStatistics, Rows
from ..._linalg import EPS, Array, inner_products
from ..._planning.dropin import DropInPlan, plan_dropin, takes_whole_spectrum
from ..._span import Span, span_of
from ..._threads import matmul
from ..reduction import by_columns
from .deferred import Deferred, all_pairs, leading_pairs, packed, ratios, signed, summed
from .shrinkage import Recipe, formed, is_uniform, total_shrinkage, within_recipe
from .whitening import (
    cholesky_whitener,
    correlation_whitener,
    least_squares_whitener,
    root_whitener,
    singular_pairs,
)

Fitted = dict[str, Any]


def by_svd(
    rows: Rows, about: ClassStatistics, priors: Array, k: int, tol: float, stores: bool
) -> Fitted:
    """Whiten the standardised S_W, then take the principal axes of the class means."""
    count, varies = about.total_weight, about.within_variances > 0
    if not varies.any():
        raise _no_spread()
    units = 1 / np.sqrt(np.where(varies, about.within_variances, np.inf))
    centre = priors @ about.means
    offsets, recipe = about.means - centre, within_recipe(rows, about, priors, None)
    plan, fitted = plan_dropin(rows.storage, len(priors), False), dict[str, Any]()
    if plan.by_rows:
        span, codes, deferred = _span(rows, about, np.where(varies, units, 1), plan)
        whitener = root_whitener(span.coordinates / np.sqrt(count), least=tol**2)
        means = span.lower((offsets * units).T).T
        if stores:
            fitted["_deferred"] = deferred | {"within": _unformed(recipe, codes)}

        def lift(vectors: Array, /) -> Array:
            return span.lift(vectors) * units[:, None]
    else:
        pooled = rows.gram(about) / count
        reduction = by_columns(pooled, None, about, units)
        lift, means = reduction.lift, (offsets * units)[:, varies]

        def exact(vectors: Array) -> Array:
            return (rows.product(lift(vectors), about) * units[:, None])[varies] / count

        whitener = correlation_whitener(reduction.within, tol**2, exact)
        if stores:
            fitted["covariance_"] = formed(recipe, rows, about, pooled)
    if not whitener.size:
        raise _no_spread()
    whitened = matmul(means, whitener)
    values, axes = singular_pairs(np.sqrt(priors)[:, None] * whitened)
    scalings = signed(lift(matmul(whitener, axes[:, values > tol * values[0]])))
    centroids = matmul(offsets, scalings)
    coef = matmul(scalings, centroids.T).T
    intercept = np.log(priors) - np.einsum("ck,ck->c", centroids, centroids) / 2 - coef @ centre
    return fitted | {
        "xbar_": centre,
        "scalings_": scalings,
        "explained_variance_ratio_": ratios(values**2, k),
        "coef_": coef,
        "intercept_": intercept,
    }


def by_covariance(
    rows: Rows, about: ClassStatistics, priors: Array, shrinkage: Any, k: int | None
) -> Fitted:
    """The lsqr solver; or with k, the number of components, the eigen solver."""
    recipe = within_recipe(rows, about, priors, shrinkage)
    is_shrunk = bool(recipe.diagonal.all())
    if k is not None and not is_shrunk and (about.counts - 1)[priors > 0].sum() < rows.n_features:
        raise _singular()
    plan = plan_dropin(rows.storage, len(priors), is_shrunk)
    if plan.by_rows:
        coef, fitted = _through_rows(rows, about, recipe, shrinkage, k, plan)
    else:
        coef, fitted = _through_columns(rows, about, recipe, shrinkage, k)
    intercept = np.log(priors) - np.einsum("cj,cj->c", coef, about.means) / 2
    return fitted | {"coef_": coef, "intercept_": intercept}


def _through_columns(
    rows: Rows, about: ClassStatistics, recipe: Recipe, shrinkage: Any, k: int | None
) -> tuple[Array, Fitted]:
    pooled = None
    if k is not None:
        pooled = rows.gram(about) / about.total_weight if recipe.sums is None else recipe.sums[1]
    within = formed(recipe, rows, about, pooled)
    whitener = least_squares_whitener(within) if k is None else cholesky_whitener(within)
    if whitener is None:
        raise _singular()
    coef, fitted = _solved(whitener, about.means.T).T, dict[str, Any](covariance_=within)
    if k is None or pooled is None:
        return coef, fitted
    amount, target = total_shrinkage(rows, about, shrinkage, pooled)
    between = (1 - amount) * inner_products(about.between_factor.T)
    is_low_rank = not shrinkage and is_uniform(recipe.weights)
    if not is_low_rank:
        between += (1 - amount) * pooled - within
        between[np.diag_indices(len(between))] += amount * target
    if takes_whole_spectrum(len(within), k):
        values, vectors = all_pairs(between, within)
        fitted["scalings_"] = signed(vectors)
        return coef, fitted | {"explained_variance_ratio_": ratios(values, k)}
    if is_low_rank:
        values, axes = singular_pairs(matmul(about.between_factor.T, whitener))
        fitted["_leading"] = signed(matmul(whitener, axes[:, :k]))
        fitted["explained_variance_ratio_"] = ratios(values**2, k)
    return coef, fitted | {"_deferred": {"within": within, "between": between}}


def _through_rows(
    rows: Rows,
    about: ClassStatistics,
    recipe: Recipe,
    shrinkage: Any,
    k: int | None,
    plan: DropInPlan,
) -> tuple[Array, Fitted]:
    """In units that turn the diagonal into I, the covariance is I outside the rows' span."""
    is_shrunk, size = bool(recipe.diagonal.all()), rows.n_features
    units = 1 / np.sqrt(recipe.diagonal) if is_shrunk else np.ones(size)
    # Only under one amount is the total covariance a multiple of I outside the span too.
    spans_means = k is not None and shrinkage != "auto"
    span, codes, deferred = _span(rows, about, units, plan, spans_means)
    small, factor = np.split(span.coordinates, [len(codes)])
    deferred["within"], fitted = _unformed(recipe, codes), dict[str, Any](_deferred=deferred)
    root, means = small * np.sqrt(recipe.weights[codes])[:, None], (about.means * units).T
    inside = span.lower(means)
    if not is_shrunk:
        return span.lift(_solved(root_whitener(root, share=EPS), inside)).T, fitted
    within = inner_products(root) + np.eye(root.shape[1])
    whitener = cholesky_whitener(within)
    if whitener is None:
        whitener = root_whitener(np.vstack([root, np.eye(len(within))]))
    coef = (means + span.lift(_solved(whitener, inside) - inside)).T * units
    if k is None:
        return coef, fitted
    amount, target = total_shrinkage(rows, about, shrinkage, None)
    weights = ((1 - amount) / len(codes) - recipe.weights)[codes]
    diagonal, kept = amount * target - recipe.diagonal, np.sqrt(1 - amount)
    deferred["between"] = weights, kept * about.between_factor.T, diagonal
    if spans_means and 0 < k < len(within):
        outside = diagonal[0] / recipe.diagonal[0]
        values, vectors = leading_pairs(summed(small, weights, kept * factor, outside), within, k)
        # Otherwise some components lie outside the span, and the whole matrices are needed.
        if (values[:k] > outside).all():
            fitted["_leading"] = signed(span.lift(vectors) * units[:, None])
            values = np.append(values, np.full(size - len(values), outside))
            fitted["explained_variance_ratio_"] = ratios(values, k)
    return coef, fitted


def _span(
    rows: Rows, about: ClassStatistics, units: Array, plan: DropInPlan, with_means: bool = False
) -> tuple[Span, Array, Deferred]:
    """Of the centred rows, with their codes and the rows themselves."""
    centred, codes, _ = rows.centred_in(units, about)
    span = span_of(
        centred,
        *[about.between_factor.T * units] * with_means,
        max_rank=len(codes) - (1 if with_means else len(about.counts)),
        # Rounding in the class means leaves a trace in the centred rows.
        noise=8 * EPS * np.linalg.norm(about.mean * units * (about.within_variances > 0)),
        may_copy=plan.may_copy,
    )
    return span, codes, packed(centred, units)


def _unformed(recipe: Recipe, codes: Array) -> tuple[Array, Array, Array]:
    return recipe.weights[codes], np.empty((0, len(recipe.diagonal))), recipe.diagonal


def _solved(whitener: Array, block: Array) -> Array:
    return matmul(whitener, matmul(whitener.T, block))


def _no_spread() -> ValueError:
    return ValueError(
        "X varies within the classes by less than tol in every direction. "
        "Lower tol, or use FisherLDA."
    )


def _singular() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "The within-class covariance is not positive definite, as solver='eigen' needs: there are "
        "too few rows, or constant or dependent columns. Set shrinkage, or use solver='svd'."
    )

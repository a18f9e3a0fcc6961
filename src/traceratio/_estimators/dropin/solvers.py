"""Computes the fitted attributes of scikit-learn's three solvers, with a score for every class.

Each solver works either on the p x p covariance or, for wide data, in the span of the rows.
"""

from typing import Any

import numpy as np

from ..._data import ClassStatistics, Rows
from ..._linalg import EPS, Array, inner_products
from ..._linalg.span import Span, span_of
from ..._runtime import resources
from ..._runtime.threads import matmul
from .deferred import (
    Deferred,
    all_pairs,
    leading_pairs,
    packed,
    signed,
    singular_covariance,
    variance_ratios,
    weighted_gram,
)
from .shrinkage import WithinCovariance, total_shrinkage, within_covariance
from .whitening import (
    cholesky_whitener,
    correlation_whitener,
    least_squares_whitener,
    root_whitener,
    singular_pairs,
)

Fitted = dict[str, Any]

# The span of the rows is cheaper up to this many rows a column. Without shrinkage it stays so for
# longer, since a singular p x p covariance takes an eigendecomposition and not a Cholesky factor.
_MAX_ASPECT_SHRUNK, _MAX_ASPECT_SINGULAR = 0.7, 1.4
# A fit holds up to this many square matrices of the size that it works in.
_SQUARE_MATRICES = 6
# Up to this size, all the eigenvectors cost little more than the leading ones.
_MAX_FULL_SPECTRUM = 100


def by_svd(
    rows: Rows, statistics: ClassStatistics, priors: Array, k: int, tol: float, stores: bool
) -> Fitted:
    """Fits "svd": whitens the standardised S_W, then takes the principal axes of the means."""
    count, varies = statistics.total_weight, statistics.within_variances > 0
    if not varies.any():
        raise _no_spread()
    units = 1 / np.sqrt(np.where(varies, statistics.within_variances, np.inf))
    centre = priors @ statistics.means
    offsets, covariance = (
        statistics.means - centre,
        within_covariance(rows, statistics, priors, None),
    )
    fitted: Fitted = {}
    if _works_in_span(rows, is_shrunk=False):
        span, codes, deferred = _span(rows, statistics, np.where(varies, units, 1))
        whitener = root_whitener(span.coordinates / np.sqrt(count), least=tol**2)
        means = span.lower((offsets * units).T).T
        if stores:
            fitted["_deferred"] = deferred | {"within": _unformed(covariance, codes)}

        def lift(vectors: Array, /) -> Array:
            return span.lift(vectors) * units[:, None]
    else:
        pooled = rows.gram(statistics) / count
        correlations = pooled if varies.all() else pooled.T[np.ix_(varies, varies)].T
        correlations = correlations * units[varies]
        correlations *= units[varies, None]
        means = (offsets * units)[:, varies]

        def lift(vectors: Array, /) -> Array:
            lifted = np.zeros((len(units), vectors.shape[1]), order="F")
            lifted[varies] = vectors * units[varies, None]
            return lifted

        def exact(vectors: Array) -> Array:
            return (rows.product(lift(vectors), statistics) * units[:, None])[varies] / count

        whitener = correlation_whitener(correlations, tol**2, exact)
        if stores:
            fitted["covariance_"] = covariance.matrix(rows, statistics, pooled)
    if not whitener.size:
        raise _no_spread()
    whitened = matmul(means, whitener)
    values, axes = singular_pairs(np.sqrt(priors)[:, None] * whitened)
    scalings = signed(lift(matmul(whitener, axes[:, values > tol * values[0]])))
    if len(priors) == 2 and rows.n_features > 1:
        # In scikit-learn, LAPACK's conventions then put the second class on the positive side.
        scalings *= np.sign((offsets[1] - offsets[0]) @ scalings)
    centroids = matmul(offsets, scalings)
    coef = matmul(scalings, centroids.T).T
    intercept = np.log(priors) - np.einsum("ck,ck->c", centroids, centroids) / 2 - coef @ centre
    return fitted | {
        "xbar_": centre,
        "scalings_": scalings,
        "explained_variance_ratio_": variance_ratios(values**2, k),
        "coef_": coef,
        "intercept_": intercept,
    }


def by_covariance(
    rows: Rows, statistics: ClassStatistics, priors: Array, shrinkage: Any, k: int | None
) -> Fitted:
    """Fits "eigen" with k components, or "lsqr" if k is None."""
    covariance = within_covariance(rows, statistics, priors, shrinkage)
    is_shrunk = bool(covariance.diagonal.all())
    if (
        k is not None
        and not is_shrunk
        and (statistics.counts - 1)[priors > 0].sum() < rows.n_features
    ):
        raise singular_covariance()
    solve = _in_span if _works_in_span(rows, is_shrunk) else _in_columns
    coef, fitted = solve(rows, statistics, covariance, shrinkage, k)
    intercept = np.log(priors) - np.einsum("cj,cj->c", coef, statistics.means) / 2
    return fitted | {"coef_": coef, "intercept_": intercept}


def _works_in_span(rows: Rows, is_shrunk: bool) -> bool:
    """Chooses the span of the rows or the columns, and refuses a fit that memory cannot hold."""
    n, p, g = rows.storage.n_rows, rows.n_features, rows.n_classes
    in_span = n - g < p and n + g < p * (_MAX_ASPECT_SHRUNK if is_shrunk else _MAX_ASPECT_SINGULAR)
    copied_entries = n * p if in_span and rows.storage.kind != "sparse" else 0
    resources.require_memory(
        8 * (_SQUARE_MATRICES * (n + g if in_span else p) ** 2 + copied_entries),
        f"LinearDiscriminantAnalysis on {n:,} x {p:,}",
        "Use FisherLDA, which can stay matrix-free.",
    )
    return in_span


def _in_columns(
    rows: Rows,
    statistics: ClassStatistics,
    covariance: WithinCovariance,
    shrinkage: Any,
    k: int | None,
) -> tuple[Array, Fitted]:
    """Returns the coefficients and the other attributes, from the p x p covariance."""
    pooled = None
    if k is not None:
        pooled = (
            rows.gram(statistics) / statistics.total_weight
            if covariance.sums is None
            else covariance.sums[1]
        )
    within = covariance.matrix(rows, statistics, pooled)
    whitener = least_squares_whitener(within) if k is None else cholesky_whitener(within)
    if whitener is None:
        raise singular_covariance()
    coef, fitted = _solved(whitener, statistics.means.T).T, dict[str, Any](covariance_=within)
    if k is None or pooled is None:
        return coef, fitted
    total, target = total_shrinkage(rows, statistics, shrinkage, pooled)
    between = (1 - total) * inner_products(statistics.between_factor.T)
    is_low_rank = not shrinkage and covariance.is_uniform
    if not is_low_rank:
        between += (1 - total) * pooled - within
        between[np.diag_indices(len(between))] += total * target
    if len(within) <= max(_MAX_FULL_SPECTRUM, 2 * k):
        values, vectors = all_pairs(between, within)
        fitted["scalings_"] = signed(vectors)
        return coef, fitted | {"explained_variance_ratio_": variance_ratios(values, k)}
    if is_low_rank:
        values, axes = singular_pairs(matmul(statistics.between_factor.T, whitener))
        fitted["_leading"] = signed(matmul(whitener, axes[:, :k]))
        fitted["explained_variance_ratio_"] = variance_ratios(values**2, k)
    return coef, fitted | {"_deferred": {"within": within, "between": between}}


def _in_span(
    rows: Rows,
    statistics: ClassStatistics,
    covariance: WithinCovariance,
    shrinkage: Any,
    k: int | None,
) -> tuple[Array, Fitted]:
    """Returns the coefficients and the other attributes, from the span of the rows.

    In units that turn the covariance's added diagonal into I, it equals I outside that span.
    """
    is_shrunk, size = bool(covariance.diagonal.all()), rows.n_features
    units = 1 / np.sqrt(covariance.diagonal) if is_shrunk else np.ones(size)
    # Under a fixed shrinkage, the total covariance is a multiple of I outside the span too.
    spans_means = k is not None and shrinkage != "auto"
    span, codes, deferred = _span(rows, statistics, units, spans_means)
    small, factor = np.split(span.coordinates, [len(codes)])
    deferred["within"], fitted = _unformed(covariance, codes), dict[str, Any](_deferred=deferred)
    root, means = small * np.sqrt(covariance.weights[codes])[:, None], (statistics.means * units).T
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
    total, target = total_shrinkage(rows, statistics, shrinkage, None)
    weights = ((1 - total) / len(codes) - covariance.weights)[codes]
    diagonal, kept = total * target - covariance.diagonal, np.sqrt(1 - total)
    deferred["between"] = weights, kept * statistics.between_factor.T, diagonal
    if spans_means and 0 < k < len(within):
        outside = diagonal[0] / covariance.diagonal[0]
        values, vectors = leading_pairs(
            weighted_gram(small, weights, kept * factor, outside), within, k
        )
        # Otherwise some components lie outside the span, and the whole matrices are needed.
        if (values[:k] > outside).all():
            fitted["_leading"] = signed(span.lift(vectors) * units[:, None])
            values = np.append(values, np.full(size - len(values), outside))
            fitted["explained_variance_ratio_"] = variance_ratios(values, k)
    return coef, fitted


def _span(
    rows: Rows, statistics: ClassStatistics, units: Array, with_means: bool = False
) -> tuple[Span, Array, Deferred]:
    """Returns the span of the centred rows, their class codes, and the rows packed for storing."""
    centred, codes, _ = rows.centred_in(units, statistics)
    span = span_of(
        centred,
        *[statistics.between_factor.T * units] * with_means,
        max_rank=len(codes) - (1 if with_means else len(statistics.counts)),
        # Rounding in the class means leaves a trace in the centred rows.
        noise=8 * EPS * np.linalg.norm(statistics.mean * units * (statistics.within_variances > 0)),
        # Its QR factorisation, for ill-conditioned rows, holds three dense copies of them.
        may_copy=resources.fits_in_memory(
            3 * 8 * len(codes) * len(units), resources.OPTIONAL_SHARE
        ),
    )
    return span, codes, packed(centred, units)


def _unformed(covariance: WithinCovariance, codes: Array) -> tuple[Array, Array, Array]:
    """Returns the covariance in the layout of `Deferred`."""
    return covariance.weights[codes], np.empty((0, len(covariance.diagonal))), covariance.diagonal


def _solved(whitener: Array, block: Array) -> Array:
    """Multiplies by the inverse of the covariance that was whitened."""
    return matmul(whitener, matmul(whitener.T, block))


def _no_spread() -> ValueError:
    return ValueError(
        "X varies within the classes by less than tol in every direction. "
        "Lower tol, or use FisherLDA."
    )

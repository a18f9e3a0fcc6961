"""Computes the fitted attributes of scikit-learn's three solvers, with a score for every class.

With class means m_c and a shared covariance C, the score of class c at x is

    x' inv(C) m_c - m_c' inv(C) m_c / 2 + log(prior_c).

Each solver applies inv(C) as TT', for a whitener T with T'CT = I. They differ in their C, and in
the directions that they drop. Each works either on the p x p covariance or, for wide data, in
the span of the rows.
"""

from typing import Any

import numpy as np

from ..._data import ClassStatistics, Rows
from ..._data.basis import RowBasis
from ..._linalg import EPS, Array, inner_products, standardising_units
from ..._linalg.coordinates import Features
from ..._runtime import resources
from ..._runtime.threads import matmul
from .deferred import (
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
    rows: Rows,
    statistics: ClassStatistics,
    priors: Array,
    k: int,
    tol: float,
    store_covariance: bool,
) -> Fitted:
    """Returns the attributes of "svd", whose components are the whitened means' principal axes."""
    fitted: Fitted = {}
    count, centre = statistics.total_weight, priors @ statistics.means
    offsets = statistics.means - centre
    covariance = within_covariance(rows, statistics, priors, None)

    # 1. Give each column unit variance within the classes. A constant column gets a factor of 0.
    varies = statistics.within_variances > 0
    if not varies.any():
        raise _no_spread()
    units = standardising_units(statistics.within_variances)

    # 2. Whiten S_W, without the directions whose standard deviation is at most tol. The whitener
    # and the means are in a basis of the rows' span, or else in the columns that vary.
    if in_span := _works_in_span(rows, is_shrunk=False):
        basis, centred = RowBasis.of_rows(rows, statistics, np.where(varies, units, 1), False)
        reduced, codes, _ = basis.sample(None)
        whitener = root_whitener(reduced / np.sqrt(count), least=tol**2)
        means = basis.axes.lower((offsets * units).T).T
        if store_covariance:
            within = _unformed(covariance, codes)
            fitted["_deferred"] = packed(centred, basis.units) | {"within": within}
    else:
        pooled = rows.gram(statistics) / count
        whitener = correlation_whitener(pooled, units, tol**2, rows, statistics)
        means = (offsets * units)[:, varies]
        if store_covariance:
            fitted["covariance_"] = covariance.matrix(rows, statistics, pooled)
    if not whitener.size:
        raise _no_spread()

    # 3. Find the principal axes of the whitened means, each mean weighted by its prior.
    spreads, axes = singular_pairs(np.sqrt(priors)[:, None] * matmul(means, whitener))
    axes = matmul(whitener, axes[:, spreads > tol * spreads[0]])

    # 4. Express the axes in the columns of X.
    scalings = signed(
        basis.axes.lift(axes) * units[:, None] if in_span else Features.of_units(units).lift(axes)
    )
    if len(priors) == 2 and rows.n_features > 1:
        # In scikit-learn, LAPACK's conventions then put the second class on the positive side.
        scalings *= np.sign((offsets[1] - offsets[0]) @ scalings)

    # 5. Along those axes the covariance is I, so a class scores by the distance to its centroid.
    centroids = matmul(offsets, scalings)
    coef = matmul(scalings, centroids.T).T
    intercept = np.log(priors) - np.einsum("ck,ck->c", centroids, centroids) / 2 - coef @ centre
    return fitted | {
        "xbar_": centre,
        "scalings_": scalings,
        "explained_variance_ratio_": variance_ratios(spreads**2, k),
        "coef_": coef,
        "intercept_": intercept,
    }


def by_covariance(
    rows: Rows, statistics: ClassStatistics, priors: Array, shrinkage: Any, k: int | None
) -> Fitted:
    """Returns the attributes of "eigen" with k components, or of "lsqr" if k is None."""
    covariance = within_covariance(rows, statistics, priors, shrinkage)
    is_shrunk, max_rank = bool(covariance.diagonal.all()), (statistics.counts - 1)[priors > 0].sum()
    if k is not None and not is_shrunk and max_rank < rows.n_features:
        raise singular_covariance()
    solve = _in_span if _works_in_span(rows, is_shrunk) else _in_columns
    coef, fitted = solve(rows, statistics, covariance, shrinkage, k)
    intercept = np.log(priors) - np.einsum("cj,cj->c", coef, statistics.means) / 2
    return fitted | {"coef_": coef, "intercept_": intercept}


def _works_in_span(rows: Rows, is_shrunk: bool) -> bool:
    """Tells whether the rows' span is cheaper than the columns. Refuses if that route won't fit."""
    n, p, g = rows.storage.n_rows, rows.n_features, rows.n_classes
    is_singular, max_aspect = n - g < p, _MAX_ASPECT_SHRUNK if is_shrunk else _MAX_ASPECT_SINGULAR
    in_span = is_singular and n + g < p * max_aspect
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
    """Returns `coef_` and the other attributes of `by_covariance`, from the p x p covariance.

    "eigen" takes as its between-class matrix the shrunk total covariance less the shrunk S_W.
    """
    pooled = None  # S_W, which only "eigen" needs
    if k is not None and covariance.sums is not None:
        pooled = covariance.sums[1]
    elif k is not None:
        pooled = rows.gram(statistics) / statistics.total_weight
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
    """Returns `coef_` and the other attributes of `by_covariance`, from the span of the rows.

    In units that turn the covariance's added diagonal into I, it equals I outside that span.
    """
    is_shrunk, size = bool(covariance.diagonal.all()), rows.n_features
    units = 1 / np.sqrt(covariance.diagonal) if is_shrunk else np.ones(size)
    # Under a fixed shrinkage, the total covariance is a multiple of I outside the span too.
    spans_means = k is not None and shrinkage != "auto"
    basis, centred = RowBasis.of_rows(rows, statistics, units, spans_means)
    (coordinates, codes, _), span, deferred = basis.sample(None), basis.axes, packed(centred, units)
    deferred["within"], fitted = _unformed(covariance, codes), dict[str, Any](_deferred=deferred)
    root = coordinates * np.sqrt(covariance.weights[codes])[:, None]
    means = (statistics.means * units).T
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
    # The between-class matrix is the shrunk total covariance less the shrunk S_W.
    total, target = total_shrinkage(rows, statistics, shrinkage, None)
    weights = ((1 - total) / len(codes) - covariance.weights)[codes]
    diagonal, kept = total * target - covariance.diagonal, np.sqrt(1 - total)
    deferred["between"] = weights, kept * statistics.between_factor.T, diagonal
    if spans_means and 0 < k < len(within):
        between_root = np.sqrt(statistics.counts / len(codes))[:, None] * basis.means
        outside = diagonal[0] / covariance.diagonal[0]
        values, vectors = leading_pairs(
            weighted_gram(coordinates, weights, kept * between_root, outside), within, k
        )
        # Otherwise some components lie outside the span, and the whole matrices are needed.
        if (values[:k] > outside).all():
            fitted["_leading"] = signed(basis.lift(vectors))
            values = np.append(values, np.full(size - len(values), outside))
            fitted["explained_variance_ratio_"] = variance_ratios(values, k)
    return coef, fitted


def _unformed(covariance: WithinCovariance, codes: Array) -> tuple[Array, Array, Array]:
    """Returns each row's weight, an empty block of further rows, and the added diagonal.

    From these and the centred rows, `weighted_gram` forms the covariance. `Deferred` stores them.
    """
    return covariance.weights[codes], np.empty((0, len(covariance.diagonal))), covariance.diagonal


def _solved(whitener: Array, block: Array) -> Array:
    """Returns inv(C) block, as TT' block for the whitener T of C."""
    return matmul(whitener, matmul(whitener.T, block))


def _no_spread() -> ValueError:
    """Returns the error for data in which "svd" would drop every direction."""
    return ValueError(
        "X varies within the classes by less than tol in every direction. "
        "Lower tol, or use FisherLDA."
    )

"""What no prediction needs and takes p x p work. It is made when it is first read."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import blas, lapack

from ... import _threads
from ..._data.implicit import ImplicitRows
from ..._linalg import Array, inner_products
from ..._planning.dropin import require_matrices
from ..._span import Part
from ..._threads import matmul

Deferred = dict[str, Any]
"""Plain arrays, so that a pickle names no private class.

A matrix is under "within" or "between", either whole or as its rows' weights, further rows and
its diagonal. The rows are under "rows", with each column multiplied by its entry of "units".
"""


def packed(rows: Part, units: Array) -> Deferred:
    if isinstance(rows, ImplicitRows):
        sparse = rows.X.data, rows.X.indices, rows.X.indptr
        return {"rows": (sparse, rows.means, rows.codes), "units": units}
    return {"rows": rows, "units": units}


def deferred_names(deferred: Deferred) -> tuple[str, ...]:
    spectrum = "scalings_", "explained_variance_ratio_", "_leading"
    return ("covariance_",) * ("within" in deferred) + spectrum * ("between" in deferred)


def made(name: str, deferred: Deferred, leading: Array | None, k: int) -> dict[str, Array]:
    """The attribute of this name, and any that come with it."""
    if name == "covariance_":
        return {name: _matrix(deferred, "within", name, 2)}
    within, between = (_matrix(deferred, key, name, 5) for key in ("within", "between"))
    found = {}
    if leading is None:
        values, leading = leading_pairs(between, within, k)
        found = {"_leading": signed(leading), "explained_variance_ratio_": ratios(values, k)}
    if name == "scalings_":
        # Raising the known components above all ties makes the others orthogonal to them.
        gap = 1 + np.abs(np.einsum("jk,jk->k", leading, matmul(between, leading))).max(initial=0)
        raised = between + gap * inner_products(matmul(within, leading).T)
        found[name] = signed(all_pairs(raised, within)[1])
        found[name][:, :k] = leading
    return found


def all_pairs(between: Array, within: Array) -> tuple[Array, Array]:
    with _threads.blas_pool(len(within)):
        values, vectors = scipy.linalg.eigh(between, within, check_finite=False)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1])


def leading_pairs(between: Array, within: Array, k: int) -> tuple[Array, Array]:
    """All the eigenvalues, largest first, and the first k vectors. It needs two rows or more."""
    size = len(within)
    with _threads.blas_pool(size):
        factor = scipy.linalg.cholesky(within, lower=True, check_finite=False)
        standard = lapack.dsygst(between, factor, lower=True)[0]
        reflectors, *bands, scalars, _ = lapack.dsytrd(standard, 1, 64 * size, overwrite_a=True)
        values = scipy.linalg.eigvalsh_tridiagonal(*bands, lapack_driver="sterf")
        wanted = size - max(k, 1), size - 1
        vectors = scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=wanted)[1]
        work = 64 * k + 4224
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scalars, vectors[1:], work)[0]
        vectors = blas.dtrsm(1.0, factor, vectors[:, ::-1], lower=True, trans_a=True)
    return values[::-1], vectors[:, :k]


def ratios(values: Array, k: int) -> Array:
    """scikit-learn sorts after dividing by the sum, which shrinkage can make negative."""
    return -np.sort(-values / values.sum())[:k] if k else values[:0]


def signed(vectors: Array) -> Array:
    """With each column's largest entry made positive in place, so that all routes agree."""
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
    return vectors


def summed(rows: Array, weights: Array, further: Array, diagonal: Array | float) -> Array:
    """rows' diag(weights) rows + further' further + diag(diagonal). Weights may be negative."""
    scaled = np.sqrt(np.abs(weights))[:, None] * rows
    matrix = inner_products(np.vstack([scaled[weights > 0], further]))
    if (weights < 0).any():
        matrix -= inner_products(scaled[weights < 0])
    matrix[np.diag_indices(len(matrix))] += diagonal
    return matrix


def _matrix(deferred: Deferred, key: str, name: str, n_matrices: int) -> Array:
    if isinstance(deferred[key], np.ndarray):
        return deferred[key]
    rows, units = deferred["rows"], deferred["units"]
    require_matrices(n_matrices, len(units), "transform" if name == "_leading" else name)
    if not isinstance(rows, np.ndarray):
        sparse, means, codes = rows
        X = scipy.sparse.csr_array(sparse, shape=(len(codes), len(units)))
        rows = ImplicitRows(X, means, codes).toarray()
    return summed(rows / units, *deferred[key])

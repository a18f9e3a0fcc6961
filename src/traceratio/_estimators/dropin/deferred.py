"""The attributes that take p x p work and that no prediction needs, computed when first read."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from ..._data.basis import ROW_COPIES
from ..._data.sparse import ImplicitRows
from ..._linalg import Array, inner_products
from ..._linalg.factorisations import cholesky, solve_triangular, standard_form
from ..._linalg.span import Part
from ..._runtime import threads
from ..._runtime.resources import require_memory
from ..._runtime.threads import matmul

Deferred = dict[str, Any]
"""What a model keeps to compute them, as plain arrays so that pickles name no private class.

The keys "within" and "between" each hold a covariance: either the matrix, or the last three
arguments of `weighted_gram`. Its rows are then under "rows", each column multiplied by its entry
of "units". Stored models depend on this layout.
"""

# Forming a covariance holds this many p x p matrices, and solving the eigenproblem this many.
_FORMING_MATRICES, _SOLVING_MATRICES = 2, 5


def packed(rows: Part, units: Array) -> Deferred:
    """Returns the centred rows, dense or sparse, as plain arrays."""
    if isinstance(rows, ImplicitRows):
        sparse = rows.X.data, rows.X.indices, rows.X.indptr
        return {"rows": (sparse, rows.means, rows.codes), "units": units}
    return {"rows": rows, "units": units}


def deferred_names(deferred: Deferred) -> tuple[str, ...]:
    """Returns the names of the attributes that can be computed from what was kept."""
    spectrum = "scalings_", "explained_variance_ratio_", "_leading"
    return ("covariance_",) * ("within" in deferred) + spectrum * ("between" in deferred)


def deferred_attributes(
    name: str, deferred: Deferred, leading: Array | None, k: int
) -> dict[str, Array]:
    """Returns the attribute of this name, and any that come with it, by their names.

    `leading` holds the first k columns of `scalings_`, if they are known.
    """
    if name == "covariance_":
        return {name: _matrix(deferred, "within", name, _FORMING_MATRICES)}
    within, between = (
        _matrix(deferred, key, name, _SOLVING_MATRICES) for key in ("within", "between")
    )
    found = {}
    if leading is None:
        values, leading = leading_pairs(between, within, k)
        found = {
            "_leading": signed(leading),
            "explained_variance_ratio_": variance_ratios(values, k),
        }
    if name == "scalings_":
        # Raising the known components above all ties makes the others orthogonal to them.
        gap = 1 + np.abs(np.einsum("jk,jk->k", leading, matmul(between, leading))).max(initial=0)
        raised = between + gap * inner_products(matmul(within, leading).T)
        found[name] = signed(all_pairs(raised, within)[1])
        found[name][:, :k] = leading
    return found


def all_pairs(between: Array, within: Array) -> tuple[Array, Array]:
    """Returns all generalised eigenvalues and eigenvectors, largest first."""
    with threads.blas_pool(len(within)):
        values, vectors = scipy.linalg.eigh(between, within, check_finite=False)
    return values[::-1], np.ascontiguousarray(vectors[:, ::-1])


def leading_pairs(between: Array, within: Array, k: int) -> tuple[Array, Array]:
    """Returns all generalised eigenvalues, largest first, and the first k eigenvectors.

    One reduction to tridiagonal form serves both. The matrices need two rows or more.
    """
    if (factor := cholesky(within)) is None:
        raise singular_covariance()
    size, standard = len(within), standard_form(between, factor)
    with threads.blas_pool(size):
        work = int(lapack.dsytrd_lwork(size, lower=True)[0])
        reflectors, *bands, scalars, _ = lapack.dsytrd(standard, 1, work, overwrite_a=True)
        values = scipy.linalg.eigvalsh_tridiagonal(*bands, lapack_driver="sterf")
        try:
            wanted = size - max(k, 1), size - 1
            vectors = scipy.linalg.eigh_tridiagonal(*bands, select="i", select_range=wanted)[1]
        except np.linalg.LinAlgError:  # bisection cannot split a cluster of tied eigenvalues
            return values[::-1], all_pairs(between, within)[1][:, :k].copy()
        arguments = "L", "N", np.asfortranarray(reflectors[1:, :-1]), scalars, vectors[1:]
        work = int(lapack.dormqr(*arguments, lwork=-1)[1][0])
        vectors[1:] = lapack.dormqr(*arguments, lwork=work)[0]
        vectors = solve_triangular(factor, vectors[:, ::-1], transpose=True)
    return values[::-1], vectors[:, :k]


def singular_covariance() -> np.linalg.LinAlgError:
    """Returns the error for a covariance that "eigen" cannot factorise."""
    return np.linalg.LinAlgError(
        "The within-class covariance is not positive definite, as solver='eigen' needs: there are "
        "too few rows, or constant or dependent columns. Set shrinkage, or use solver='svd'."
    )


def variance_ratios(values: Array, k: int) -> Array:
    """Returns the k largest of values / sum(values). With shrinkage, some may be negative."""
    return -np.sort(-values / values.sum())[:k] if k else values[:0]


def signed(vectors: Array) -> Array:
    """Returns the vectors, changed in place so that each one's largest entry is positive."""
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
    return vectors


def weighted_gram(rows: Array, weights: Array, further: Array, diagonal: Array | float) -> Array:
    """Returns rows' diag(weights) rows + further' further + diag(diagonal), for signed weights."""
    roots, is_added, is_taken = np.sqrt(np.abs(weights))[:, None], weights > 0, weights < 0
    matrix = inner_products(np.vstack([roots[is_added] * rows[is_added], further]))
    if is_taken.any():
        matrix -= inner_products(roots[is_taken] * rows[is_taken])
    matrix[np.diag_indices(len(matrix))] += diagonal
    return matrix


def _matrix(deferred: Deferred, key: str, name: str, n_matrices: int) -> Array:
    """Returns the covariance under `key` as a matrix, which it forms if need be.

    Forming raises unless `n_matrices` p x p matrices fit in memory. `name` is the attribute that
    the error message names.
    """
    if isinstance(deferred[key], np.ndarray):
        return deferred[key]
    rows, units = deferred["rows"], deferred["units"]
    size, n_rows = len(units), len(deferred[key][0])
    require_memory(
        8 * size * (n_matrices * size + ROW_COPIES * n_rows),
        f"{'transform' if name == '_leading' else name} at p={size:,}",
        "Predictions do not need it, and FisherLDA finds components without it.",
    )
    if isinstance(rows, np.ndarray):
        return weighted_gram(rows / units, *deferred[key])
    sparse, means, codes = rows
    X = scipy.sparse.csr_array(sparse, shape=(len(codes), len(units)))
    return weighted_gram(ImplicitRows(X, means, codes).toarray() / units, *deferred[key])

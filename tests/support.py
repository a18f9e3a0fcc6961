"""Problems and checks that several test files share."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.neighbors import kneighbors_graph

import reference
import traceratio as tr

GUARANTEED = ["auto", "accelerated", "dense"]
FISHER_METHODS = [*GUARANTEED, "subspace"]
METHODS = [*FISHER_METHODS, "krylov-schur"]
ROUTES = [(tr.trace_ratio, method) for method in METHODS]
ROUTES += [(tr.fisher, method) for method in FISHER_METHODS]
FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]

every_route = pytest.mark.parametrize(("solver", "method"), ROUTES)
both_solvers = pytest.mark.parametrize("solver", [tr.trace_ratio, tr.fisher])
every_estimator = pytest.mark.parametrize("Estimator", [tr.FisherLDA, tr.TraceRatioLDA])
ties_allowed = pytest.mark.filterwarnings("ignore::traceratio.EigengapWarning")


def pair(size, seed=0):
    """An indefinite A and a well-conditioned B."""
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(size, size)), rng.normal(size=(size, 3 * size))
    return A + A.T, root @ root.T / size


def classes(n_rows=300, n_features=40, n_classes=4, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(n_rows) % n_classes
    X = rng.normal(size=(n_rows, n_features)) * rng.uniform(0.5, 2, n_features)
    return X + 0.5 * rng.normal(size=(n_classes, n_features))[y], y


def ill_conditioned(condition, size=60):
    """Rows whose covariance has this condition, in a rotated basis."""
    X, y = classes(2000, size)
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    return X @ (left * condition ** -np.linspace(0, 0.5, size)) @ right, y


def graph(n_nodes, n_dimensions=2):
    """The Laplacian and the degrees of the graph that joins random points to their 10 nearest."""
    W = kneighbors_graph(np.random.default_rng(0).random((n_nodes, n_dimensions)), 10)
    W = scipy.sparse.csr_array(W.maximum(W.T))
    degrees = scipy.sparse.diags_array(W.sum(axis=1)).tocsr()
    return degrees - W, degrees


def dense(operator):
    return operator @ np.eye(operator.shape[0])


def optimum(result):
    return result.eigenvalues.sum() if result.rho is None else result.rho


def expected(solver, A, B, k, **keywords):
    """The reference's optimum, in the terms of `optimum`, and its vectors."""
    value, vectors = getattr(reference, solver.__name__)(A, B, k, **keywords)
    return np.sum(value), vectors


def sine(V, W):
    return np.sin(scipy.linalg.subspace_angles(V, W).max())


def true_residual(A, B, result):
    V, values = result.vectors, result.eigenvalues
    if result.rho is None:
        return np.linalg.norm(A @ V - B @ V * values, 2)
    return np.linalg.norm(A @ V - result.rho * (B @ V) - V * values, 2)

"""Dense answers that share no code with the library, for the tests and the sweep."""

import numpy as np
import scipy.linalg


def scatter_matrices(X: np.ndarray, y: np.ndarray, alpha: float = 0) -> tuple[np.ndarray, ...]:
    """S_B and (1 - alpha) S_W + alpha I, from their definitions."""
    X = np.asarray(X, float)
    classes, codes = np.unique(y, return_inverse=True)
    means = np.array([X[codes == code].mean(axis=0) for code in range(len(classes))])
    between, within = means[codes] - X.mean(axis=0), X - means[codes]
    within = (1 - alpha) * within.T @ within / len(X) + alpha * np.eye(X.shape[1])
    return between.T @ between / len(X), within


def trace_ratio(
    A: np.ndarray, B: np.ndarray, k: int, C: np.ndarray | None = None, largest: bool = True
) -> tuple[float, np.ndarray]:
    """The optimum and its vectors, by Newton's method run until rho stops rising."""
    sign = 1 if largest else -1
    order = np.argsort(-np.diag(B))  # LAPACK keeps small eigenvalues if the entries fall in size
    grid = np.ix_(order, order)
    A, B, C = sign * A[grid], B[grid], None if C is None else C[grid]
    best, vectors, rho = -np.inf, None, 0.0
    for _ in range(500):
        V = scipy.linalg.eigh(A - rho * B, C, driver="ev" if C is None else "gv")[1][:, ::-1][:, :k]
        rho = np.sum(V * (A @ V)) / np.sum(V * (B @ V))
        if not rho > best:
            return sign * best, vectors[np.argsort(order)]
        best, vectors = rho, V
    raise RuntimeError("The reference did not converge.")


def fisher(
    A: np.ndarray, B: np.ndarray, k: int, largest: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    order = slice(None, None, -1 if largest else 1)
    V = scipy.linalg.eigh(A, B)[1][:, order][:, :k]
    # Rayleigh quotients, since eigh's own values are accurate only relative to the largest.
    return np.sum(V * (A @ V), axis=0) / np.sum(V * (B @ V), axis=0), V

"""The other ways to solve these problems, each written as a careful user would write it.

All stop at the paper's rule, a residual of spectral norm below `tol`. A is given by its factor
H where it has one, since that is how anyone would multiply by S_B.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla

Product = Callable[[np.ndarray], np.ndarray]


@dataclass
class Answer:
    value: float
    """rho, or the first eigenvalue of Fisher's problem."""
    n_passes: int


class Pencil:
    """A and B as counted products, and as matrices where they are formed."""

    def __init__(self, A: np.ndarray, B: np.ndarray | Product, factored: bool) -> None:
        self.A, self.B, self.factored, self.size, self.n_passes = A, B, factored, len(A), 0

    @classmethod
    def of_data(cls, X: np.ndarray, y: np.ndarray, alpha: float, form: bool = True) -> "Pencil":
        """By the paper's S_W = S_T - S_B, which needs no centred copy of X."""
        members = (np.unique(y)[:, None] == y).astype(float)
        shares = members.mean(axis=1)
        means = members @ X / members.sum(axis=1)[:, None]
        H = (means - shares @ means).T * np.sqrt(shares)
        M = means.T * np.sqrt(shares)
        if not form:

            def times_within(V: np.ndarray) -> np.ndarray:
                return (1 - alpha) * (((X @ V).T @ X).T / len(X) - M @ (M.T @ V)) + alpha * V

            return cls(H, times_within, factored=True)
        B = X.T @ X
        B *= (1 - alpha) / len(X)
        B -= (1 - alpha) * M @ M.T
        B.flat[:: len(B) + 1] += alpha
        return cls(H, B, factored=True)

    def times_A(self, V: np.ndarray) -> np.ndarray:
        return self.A @ (self.A.T @ V) if self.factored else self.A @ V

    def times_B(self, V: np.ndarray) -> np.ndarray:
        self.n_passes += 1
        return self.B(V) if callable(self.B) else self.B @ V

    def operator(self, product: Product) -> sla.LinearOperator:
        return sla.LinearOperator((self.size,) * 2, product, matmat=product, dtype=float)

    def shifted(self, rho: float) -> sla.LinearOperator:
        return self.operator(lambda V: self.times_A(V) - rho * self.times_B(V))


def newton(
    pencil: Pencil, k: int, tol: float, leading: Callable[[float, np.ndarray, float], np.ndarray]
) -> Answer:
    """Algorithm 1. `leading(rho, V, tolerance)` gives k eigenvectors, warm-started from V."""
    start = np.random.default_rng(0).standard_normal((pencil.size, k))
    if pencil.factored:
        start[:, : pencil.A.shape[1]] = pencil.A[:, :k]
    V = np.linalg.qr(start)[0]
    for step in range(100):
        AV, BV = pencil.times_A(V), pencil.times_B(V)
        rho = np.sum(V * AV) / np.sum(V * BV)
        R = AV - rho * BV
        residual = np.linalg.norm(R - V @ (V.T @ R), 2)
        if residual < tol and step:
            return Answer(rho, pencil.n_passes)
        V = leading(rho, V, max(tol / k, 1e-3 * min(residual, 1)))
    raise RuntimeError("Newton's method did not converge.")


def newton_eigh(pencil: Pencil, k: int, tol: float = 1e-6) -> Answer:
    A, p = pencil.A @ pencil.A.T if pencil.factored else pencil.A, pencil.size

    def leading(rho: float, V: np.ndarray, tolerance: float) -> np.ndarray:
        if p <= 1000:  # NumPy's full eigh stays on NumPy's BLAS threads, and wins while p is small
            return np.linalg.eigh(A - rho * pencil.B)[1][:, -k:]
        return newton_subset(A - rho * pencil.B, k)

    return newton(pencil, k, tol, leading)


def newton_eigh_subset(pencil: Pencil, k: int, tol: float = 1e-6) -> Answer:
    A = pencil.A @ pencil.A.T if pencil.factored else pencil.A
    return newton(pencil, k, tol, lambda rho, V, tolerance: newton_subset(A - rho * pencil.B, k))


def newton_subset(M: np.ndarray, k: int) -> np.ndarray:
    wanted = (len(M) - k, len(M) - 1)
    return scipy.linalg.eigh(M.T, subset_by_index=wanted, overwrite_a=True, check_finite=False)[1]


def newton_eigsh(pencil: Pencil, k: int, tol: float = 1e-6) -> Answer:
    def leading(rho: float, V: np.ndarray, tolerance: float) -> np.ndarray:
        # ARPACK's test is relative to each eigenvalue; a shift keeps those away from zero.
        shift = 10 * abs(rho)
        M = pencil.operator(lambda x: pencil.times_A(x) - rho * pencil.times_B(x) + shift * x)
        size = min(pencil.size, 20 if k < 4 else 8 * k)
        return sla.eigsh(M, k, which="LA", v0=V.sum(axis=1), ncv=size, tol=tolerance / shift)[1]

    return newton(pencil, k, tol, leading)


def newton_primme(pencil: Pencil, k: int, tol: float = 1e-6) -> Answer:
    import primme

    def leading(rho: float, V: np.ndarray, tolerance: float) -> np.ndarray:
        return primme.eigsh(
            pencil.shifted(rho),
            k,
            which="LA",
            v0=V,
            method="PRIMME_DEFAULT_MIN_MATVECS",
            maxBlockSize=1 if k < 4 else k,
            ncv=max(20, 10 * k),
            convtest=lambda value, vector, residual: residual < tolerance,
        )[1]

    return newton(pencil, k, tol, leading)


def numpy_subspace(pencil: Pencil, k: int, tol: float = 1e-6, block: int = 1) -> Answer:
    """Algorithm 2 with m1 = 2k and m2 = 5k, in plain NumPy."""
    m1, m2 = 2 * k, 5 * k
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((pencil.size, m1)))[0]
    AU, BU = pencil.times_A(U), pencil.times_B(U)
    H, K = U.T @ AU, U.T @ BU
    rho = np.trace(H) / np.trace(K)
    for _ in range(100_000):
        for _ in range(100):
            vectors = np.linalg.eigh(H - rho * K)[1][:, ::-1]
            Z = vectors[:, :k]
            HZ, KZ = H @ Z, K @ Z
            rho = np.sum(Z * HZ) / np.sum(Z * KZ)
            quotient = Z.T @ (HZ - rho * KZ)
            if np.linalg.norm(HZ - rho * KZ - Z @ quotient) < 1e-8:
                break
        R = AU @ Z - rho * (BU @ Z) - U @ (Z @ quotient)
        left, singular, _ = np.linalg.svd(R, full_matrices=False)
        if singular[0] < tol:
            return Answer(rho, pencil.n_passes)
        if U.shape[1] + block > m2:
            Q = vectors[:, :m1]
            U, AU, BU, H, K = U @ Q, AU @ Q, BU @ Q, Q.T @ H @ Q, Q.T @ K @ Q
        W = left[:, : min(block, np.sum(singular >= 1e-4 * singular[0]))]
        W = np.linalg.qr(W - U @ (U.T @ W))[0]
        AW, BW = pencil.times_A(W), pencil.times_B(W)
        U, AU, BU = np.hstack([U, W]), np.hstack([AU, AW]), np.hstack([BU, BW])
        H, K = _bordered(H, U.T @ AW), _bordered(K, U.T @ BW)
    raise RuntimeError("Algorithm 2 did not converge.")


def lobpcg(pencil: Pencil, k: int, tol: float = 1e-6) -> Answer:
    """Fisher's problem from the class means, preconditioned by B's diagonal where B is formed."""
    start = np.linalg.svd(pencil.A, full_matrices=False)[0][:, :k]
    inverse = None if callable(pencil.B) else scipy.sparse.diags_array(1 / np.diag(pencil.B))
    A, B = pencil.operator(pencil.times_A), pencil.operator(pencil.times_B)
    values = sla.lobpcg(A, start, B, M=inverse, tol=tol, maxiter=5000)[0]
    return Answer(values.max(), pencil.n_passes)


def _bordered(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.block([[matrix, columns[: len(matrix)]], [columns.T]])

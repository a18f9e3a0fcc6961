"""Labelled data of any shape, and the yardstick for a fit: the closed form in plain NumPy."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.blas import dgemm, dsyrk

# Rows, columns, classes. The everyday shapes are those of most tables and of decoding studies.
EVERYDAY = [(150, 4, 3), (240, 64, 2), (1_000, 64, 2), (500, 128, 4), (2_000, 100, 5)]
SHAPES = [
    *EVERYDAY, (200, 30, 2), (300, 300, 2), (5_000, 20, 5), (20_000, 64, 200),
    (60, 5_000, 4), (200, 20_000, 5), (1_000, 10_000, 10),
    (2_000, 2_000, 10), (5_000, 500, 10), (10_000, 2_000, 50),
    (1_000_000, 20, 5), (200_000, 200, 10), (100_000, 512, 1_000), (50_000, 256, 5_000),
]  # fmt: skip


def labelled(n: int, p: int, g: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns in unequal units."""
    rng = np.random.default_rng(seed)
    y, rank = np.arange(n) % g, min(p, 50)
    factors = rng.standard_normal((n, rank)) * 1.5 / np.sqrt(np.arange(1, rank + 1))
    X = rng.standard_normal((n, p)) + factors @ rng.standard_normal((rank, p))
    X += (rng.standard_normal((g, p)) * 3 / np.sqrt(p))[y]
    X *= np.exp(rng.standard_normal(p) / 2)
    return X, y


def closed_form(X: np.ndarray, y: np.ndarray, s: float = 0.1) -> tuple[np.ndarray, np.ndarray]:
    """Fisher's eigenvalues and directions for B = (1 - s) S_W + s diag(S_W).

    It goes through the smaller Gram matrix, copies X, checks nothing and chooses nothing. It calls
    only SciPy's BLAS, so that no two pools fight.
    """
    (n, p), (_, codes, counts) = X.shape, np.unique(y, return_inverse=True, return_counts=True)
    means = scipy.sparse.csr_array((1 / counts[codes], (codes, np.arange(n)))) @ X
    Z = X - means[codes]
    units = 1 / np.sqrt(np.einsum("ij,ij->j", Z, Z) / n)
    Z *= units
    H = (np.sqrt(counts / n)[:, None] * (means - counts @ means / n) * units).T
    G = dsyrk((1 - s) / n, Z.T, trans=n < p)
    G.flat[:: len(G) + 1] += s
    if n >= p and len(counts) > p:
        values, vectors = scipy.linalg.eigh(dsyrk(1.0, H), G, lower=False)
        return values[::-1], units[:, None] * vectors[:, ::-1]
    factor = scipy.linalg.cho_factor(G, overwrite_a=True, check_finite=False)
    if n < p:
        inner = scipy.linalg.cho_solve(factor, dgemm(1.0, Z.T, H, trans_a=True), check_finite=False)
        W = (H - dgemm((1 - s) / n, Z.T, inner)) / s
    else:
        W = scipy.linalg.cho_solve(factor, H, check_finite=False)
    values, vectors = scipy.linalg.eigh(dgemm(1.0, H, W, trans_a=True))
    return values[:0:-1], units[:, None] * dgemm(1.0, W, vectors[:, :0:-1])

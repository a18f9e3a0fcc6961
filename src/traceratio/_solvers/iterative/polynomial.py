"""Preconditions a problem of sparse matrices with a Chebyshev polynomial.

A product with a sparse matrix costs far less than the rest of a Davidson iteration, so each
correction takes several. They go to M t = r, where M = theta_k N - A + rho B as in `Problem`.

Let D hold the sums of the rows of |M|, so that the eigenvalues x of D^-1 M lie in [-1, 1]. With
g(x) = g0 - (g0 + 1) x for some g0 > 1, and Chebyshev's polynomials T_j, let

    q_j(x) = (T_j(g0) - T_j(g(x))) / (g0 - g(x)).

Then x q_m(x) is nearly constant but near zero, so t = q_m(D^-1 M) D^-1 r approximates a multiple of
M^-1 r. Also q_m is positive, and largest for negative x, so it favours any better direction. It
follows from q_0 = 0, q_1 = 1 and q_{j+1} = 2 g q_j - q_{j-1} + 2 T_j(g0).
"""

import math

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from ..._linalg import Array
from ..monitor import Monitor
from ..problem import Problem
from .search_space import RitzPairs


def by_polynomial(
    problem: Problem, m: int, monitor: Monitor, ritz: RitzPairs, columns: Array
) -> Array:
    """Returns q_m(D^-1 M) D^-1 times the residuals of these columns, in m - 1 products."""
    residuals = ritz.residuals[:, columns]
    if not len(columns):
        return residuals
    monitor.count_passes(np.full(len(columns), m - 1))
    M = problem.shifted_sparse(float(ritz.theta[ritz.k - 1]), ritz.rho)
    sums = abs(M) @ np.ones(problem.size)
    sums[sums == 0] = sums.max() or 1
    # This g0 gives T_m(g0) = cosh(2), and x q_m(x) then varies by a quarter.
    angle = 2 / m
    g0 = math.cosh(angle)
    M.data /= np.repeat(sums / (-2 * (g0 + 1)), np.diff(M.indptr))
    twice_g = M + scipy.sparse.eye_array(problem.size, format="csr") * (2 * g0)
    first = np.divide(residuals, sums[:, None], order="C")
    previous, current = np.zeros_like(first), first
    for j in range(1, m):
        following = twice_g @ current
        following -= previous
        blas.daxpy(first.ravel(), following.ravel(), a=2 * math.cosh(j * angle))
        previous, current = current, following
    return current

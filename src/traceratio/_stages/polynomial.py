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

import numpy as np

from .._core.chebyshev import polynomial
from .._linalg import Array
from .._problem.monitor import Monitor
from .._problem.problem import Problem
from .._solvers.search_space import RitzPairs


def by_polynomial(
    problem: Problem, m: int, monitor: Monitor, ritz: RitzPairs, columns: Array
) -> Array:
    """Returns q_m(D^-1 M) D^-1 times the residuals of these columns, in m - 1 products."""
    if len(columns):
        monitor.count_passes(np.full(len(columns), m - 1))
    M = problem.shifted_sparse(float(ritz.theta[ritz.k - 1]), ritz.rho)
    # With g0 = cosh(2 / m), x q_m(x) varies by a quarter either way.
    return polynomial(M.indptr, M.indices, M.data, ritz.residuals[:, columns], m, 2 / m)

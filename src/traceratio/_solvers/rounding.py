"""Judges whether the residual of a direct answer is all rounding errors."""

import numpy as np

from .._linalg import EPS, Array
from .._problem.iterate import MEANINGLESS_SHARE, Iterate
from .._problem.problem import Problem
from .._runtime.threads import matmul

# The errors of a stable method, relative to the sizes of the terms that make up a residual.
_STABLE_ERROR = 32 * EPS


def is_exact_to_rounding(problem: Problem, solution: Iterate, noise_in_rho: float = 0) -> bool:
    """Whether rounding errors could explain the solution's residual.

    Each feature is measured in its own units, and rho may be in error by `noise_in_rho`. It is
    False if rounding errors swamp tr(V'BV) itself.
    """
    V, theta, rho = solution.vectors, solution.eigenvalues, solution.rho
    images = problem.images(V)
    sizes = [matmul(np.abs(operator.as_matrix()), np.abs(V)) for operator in problem.operators]
    NV, normal_size = (images[-1], sizes[-1]) if problem.has_metric else (V, np.abs(V))
    denominator = np.vdot(V, images[1])
    if EPS * np.vdot(np.abs(V), sizes[1]) > MEANINGLESS_SHARE * denominator:
        return False
    terms = sizes[0] + abs(rho) * sizes[1] + normal_size * np.abs(theta)
    noise_in_theta = 2 * EPS * matmul(np.abs(V).T, terms)
    errors = _STABLE_ERROR * terms + matmul(np.abs(NV), noise_in_theta)
    errors += 2 * noise_in_rho * np.abs(images[1])
    residuals = images[0] - rho * images[1] - NV * theta
    least = denominator / np.vdot(V, V)
    allowed = weighted_residual_norm(problem, errors, least)
    return weighted_residual_norm(problem, residuals, least) <= allowed


def weighted_residual_norm(problem: Problem, residuals: Array, denominator: float) -> float:
    """Returns the norm of the residuals, with row j divided by sqrt(1 + B_jj / denominator).

    An error r in row j changes rho by about r^2 / B_jj.
    """
    variances = problem.B.as_matrix().diagonal()
    return float(np.linalg.norm(residuals.T / np.sqrt(1 + variances / denominator)))

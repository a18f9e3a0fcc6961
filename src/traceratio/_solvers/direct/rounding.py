"""Whether a direct answer that misses the default tolerance is as good as rounding allows."""

import numpy as np

from ..._linalg import EPS, Array
from ..._threads import matmul
from ..problem import Problem
from ..solution import Solution

# The errors of a stable method, relative to the sizes of the terms that make up a residual.
_STABLE = 32 * EPS
# If rounding may change V'BV by more than this share, no answer means much.
_MEANINGFUL = 0.02


def is_exact_to_rounding(problem: Problem, solution: Solution, noise_in_rho: float = 0) -> bool:
    """Whether it solves the problem as rounding might change it, each feature in its own units."""
    V, theta, rho = solution.vectors, solution.eigenvalues, solution.rho
    images = problem.images(V)
    sizes = [matmul(np.abs(operator.matrix()), np.abs(V)) for operator in problem.operators]
    NV, normal_size = (images[-1], sizes[-1]) if problem.has_metric else (V, np.abs(V))
    denominator = np.vdot(V, images[1])
    if EPS * np.vdot(np.abs(V), sizes[1]) > _MEANINGFUL * denominator:
        return False
    terms = sizes[0] + abs(rho) * sizes[1] + normal_size * np.abs(theta)
    noise_in_theta = 2 * EPS * matmul(np.abs(V).T, terms)
    errors = _STABLE * terms + matmul(np.abs(NV), noise_in_theta)
    errors += 2 * noise_in_rho * np.abs(images[1])
    residuals = images[0] - rho * images[1] - NV * theta
    least = denominator / np.vdot(V, V)
    return standard_norm(problem, residuals, least) <= standard_norm(problem, errors, least)


def standard_norm(problem: Problem, residuals: Array, denominator: float) -> float:
    """A residual in a feature of variance b costs rho its square over b, so it counts for less."""
    variances = problem.B.diagonal()
    assert variances is not None
    return float(np.linalg.norm(residuals.T / np.sqrt(1 + variances / denominator)))

"""Finds returned vectors along which the data do not vary. They are optimal, and useless."""

import warnings

import numpy as np

from .._linalg import EPS, Array
from .._operators.operator import Operator
from .problem import Problem
from .result import Result

# Only an eigenvalue this near to that of a stray vector, among the others, gets a closer look.
_NEAR = 1e-3
# However large the residual, a vector varies if it has this share of its features' variance.
_SURELY_VARIES = 1e-6


def warn_about_strays(problem: Problem, result: Result) -> None:
    if result.converged and (count := _count_strays(problem, result)):
        warnings.warn(
            f"In {count} of the {problem.k} directions found, neither A nor B varies, "
            "regularisation aside, as with constant or collinear features. That is the optimum as "
            "posed, but it says nothing of the data. Keep to the directions that vary: with "
            "unregularised A and B, take Q = scipy.linalg.orth((A + B) @ np.eye(A.shape[0]), "
            "1e-12), and solve for X @ Q in place of each X, or for Q.T @ A @ Q and Q.T @ B @ Q. "
            "Your vectors are then Q @ result.vectors.",
            stacklevel=3,
        )


def _count_strays(problem: Problem, result: Result) -> int:
    """The eigenvalue of such a vector is all regularisation, which spares nearly all a product."""
    A, B, V, rho = problem.A, problem.B, result.vectors, result.rho or 0.0
    residual, values = result.residual_norm, result.eigenvalues.tolist()
    if problem.k == 1 and not (A.is_shifted or B.is_shifted):  # it has all of the denominator
        return 0
    shift = A.shift - rho * B.shift
    if isinstance(shift, float) and problem.C is None:
        excesses = [value - shift for value in values]
    else:
        excesses = (result.eigenvalues - (shift * V.T**2).sum(axis=1)).tolist()
    if min(map(abs, excesses)) > _NEAR * max(result.eigengap, *map(abs, values)) + residual:
        return 0
    parts = [Operator(op.core, op.scale, 0.0, op.factor) for op in (A, B)]
    a, b = (part.diagonal() for part in parts)
    if a is None or b is None or not b.any():
        return 0
    # Each vector is measured against its own features' variances, so that units do not matter.
    balance = np.abs(a).sum() / b.sum() or 1.0
    variances = np.abs(a) + balance * b
    variances = np.where(variances > 0, variances, variances.max())
    rounding = max(8 * (problem.size + 16) * EPS, 4 * A.precision, 4 * B.precision)
    error = residual * residual / max(result.eigengap, residual, 1e-300)
    error *= 1 + balance / abs(rho or balance)

    def allowed(vectors: Array) -> Array:
        own = variances @ vectors**2
        return rounding * own + np.minimum(error, _SURELY_VARIES * own)

    V = V[:, np.abs(excesses) <= allowed(V) * max(1, abs(rho) / balance) + residual]
    for part, weight in zip(parts, (1, balance), strict=True):
        if V.shape[1]:
            # Vectors with equal eigenvalues may share a stray direction, so take principal axes.
            spreads, axes = np.linalg.eigh(weight * V.T @ (part @ V))
            V = V @ axes
            V = V[:, np.abs(spreads) <= allowed(V)]
    return V.shape[1]

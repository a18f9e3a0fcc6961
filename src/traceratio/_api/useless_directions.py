"""Warns of an answer that lies in directions along which neither A nor B varies."""

import warnings

import numpy as np

from .._linalg import EPS, TINY
from .._linalg.null_space import null_directions, null_levels
from .._problem.problem import Problem
from .result import Result

# A vector is tested only if its eigenvalue is this close to the one that a null direction would
# have, relative to the largest of the eigenvalues' magnitudes and the eigengap.
_NEAR_SHARE = 1e-3


def warn_about_null_directions(problem: Problem, result: Result, is_unique: bool) -> None:
    """Warns if neither A nor B varies along some vector of the result.

    Such directions are optimal for the problem as it is posed, and useless.
    """
    if result.converged and (columns := _null_columns(problem, result, is_unique)):
        warnings.warn(
            f"In {len(columns)} of the {problem.k} directions found, neither A nor B varies, "
            "regularisation aside, as with constant or collinear features. That is the optimum as "
            "posed, but it says nothing of the data. Exclude such directions: solve again with "
            f"orthogonal_to=result.vectors[:, {columns}], beside any that you excluded already, "
            "or name them yourself, such as np.ones(p) if every row has the same sum. With "
            "fewer rows than columns there are too many to exclude, so lower k instead.",
            stacklevel=4,
        )


def _null_columns(problem: Problem, result: Result, is_unique: bool) -> list[int]:
    """Returns the indices of the vectors along which neither A nor B varies, their shifts aside.

    The eigenvalue of such a vector comes wholly from the shifts, so only vectors with that
    eigenvalue are multiplied. If a null direction mixes several, the nearest one is named. The
    list is empty if the diagonal of A or B is unknown.
    """
    A, B, V, rho = problem.A, problem.B, result.vectors, result.rho or 0.0
    residual, gap, values = result.residual_norm, result.eigengap, result.eigenvalues.tolist()
    shift = A.shift - rho * B.shift
    if isinstance(shift, float) and not problem.has_metric:
        excesses = [abs(value - shift) for value in values]
    else:
        excesses = np.abs(result.eigenvalues - (shift * V.T**2).sum(axis=1)).tolist()
    if max(A.precision, B.precision) <= EPS:
        # Without a shift, a denominator that vanishes on the whole answer was refused.
        if (problem.k == 1 or problem.is_fisher) and not (A.is_shifted or B.is_shifted):
            return []
        # Where eigenvalues tie, they may all be rounding errors, and then offer no scale.
        if is_unique and min(excesses) > _NEAR_SHARE * max(gap, *map(abs, values)) + residual:
            return []
    plain_A, plain_B = A.without_shift(), B.without_shift()
    a, b = plain_A.diagonal(), plain_B.diagonal()
    if a is None or b is None or not b.any():
        return []
    weight = np.abs(a).sum() / b.sum() or 1.0
    variances = np.abs(a) + weight * b
    # The errors that remain in the vectors count as noise, beside those in the data.
    error = residual * residual / max(gap, residual, TINY)
    error *= 1 + weight / abs((gap if problem.is_fisher else rho) or weight)
    noise = error + plain_A.noise(a) + weight * plain_B.noise(b)
    allowed = null_levels(variances, noise) @ V**2 * max(1, abs(rho) / weight) + residual
    candidates = np.flatnonzero(excesses <= allowed)
    null = V[:, candidates]
    for times in (plain_A.dot, lambda block: weight * plain_B.dot(block)):
        if null.shape[1]:
            null = null_directions(null, times, variances, noise)
    if not null.shape[1]:
        return []
    combinations = np.linalg.lstsq(V[:, candidates], null, None)[0]
    shares = np.linalg.norm(np.linalg.qr(combinations)[0], axis=1)
    return sorted(candidates[np.argsort(-shares)[: null.shape[1]]].tolist())

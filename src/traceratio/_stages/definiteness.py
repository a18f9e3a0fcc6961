"""Tests a sparse B or metric for negative and zero eigenvalues, where that costs a run little."""

import math

import numpy as np
import scipy.linalg

from .._linalg import EPS, Array
from .._operators.operator import Operator
from .._problem.checks import indefinite, rounding_share
from .._problem.options import LONG_RUN
from .._runtime.threads import matmul
from .shifts import positive
from .sparse_factor import Inverse, Plan
from .stage import Run

# The first and the largest width of the block in which inverse iteration seeks null directions.
_FIRST_WIDTH, _MOST_NULL = 8, 512
_INVERSE_STEPS = 4
# A direction x is null if x'Sx / x'diag(S)x is at most this multiple of the precision of S.
_NULL_EPSILONS = 16


def sparse_null_space(run: Run, S: Operator, name: str) -> Array | None:
    """Returns a basis of a sparse matrix's null space, or None if that is not found at a fair cost.

    It raises if it finds that the matrix is indefinite. The tests go from cheap to dear: diagonal
    dominance, conjugate gradients, and factors that cost no more than a long run.
    """
    if S.is_diagonal or (matrix := S.as_sparse()) is None:
        return None
    diagonal, Y = matrix.diagonal(), run.problem.excluded
    is_whole, loose = diagonal.min() > 0, rounding_share(S)
    if is_whole:
        is_dominant = (abs(matrix) @ np.ones(S.size) < (2 - loose) * diagonal).all()
        curvature = math.inf if is_dominant else _least_curvature(S, diagonal)
        if curvature > 0:
            return np.empty((S.size, 0))
        if curvature < -2 * loose * diagonal.max() and Y is None:
            raise indefinite(name)
    plan, budget = Plan([matrix]), LONG_RUN * run.iteration_flops()
    if plan.flops(run, budget) > budget:
        return None
    factor = plan.lifted_factor(S)
    if factor is None or factor.n_negative:
        values = plan.parts.combination([1.0])[0]
        factor = plan.elimination.factorise(values, diagonal + loose * np.abs(diagonal).max())
        if factor and Inverse(factor, Y).n_negative:
            raise indefinite(name)
        return None
    return _by_inverse_iteration(S, Inverse(factor, None), positive(diagonal)) if is_whole else None


def _least_curvature(S: Operator, diagonal: Array) -> float:
    """Tests S for definiteness by conjugate gradients on a random right-hand side.

    Returns infinity if they converge, x'Sx / x'x at the first direction x where that is not
    positive, or zero if undecided after `LONG_RUN` steps. S is first lowered by its rounding noise.
    While every x'Sx is positive, the residual cannot shrink along an eigenvector whose eigenvalue
    is zero or negative, so convergence shows that there is none.
    """
    residual = np.random.default_rng(0).standard_normal(S.size) * np.sqrt(diagonal)
    direction = residual / diagonal
    square, noise = residual @ direction, _NULL_EPSILONS * S.precision * diagonal
    for _ in range(LONG_RUN):
        image = S.apply(direction[:, None])[:, 0] - noise * direction
        if not (curvature := direction @ image) > 0:
            return float(curvature / (direction @ direction))
        residual -= square / curvature * image
        before, square = square, residual @ (scaled := residual / diagonal)
        if square < math.sqrt(EPS):  # each eigenvector's part started at about one
            return math.inf
        direction = scaled + square / before * direction
    return 0


def _by_inverse_iteration(S: Operator, inverse: Inverse, diagonal: Array) -> Array | None:
    """Returns a basis of the null space of S, or None if it has `_MOST_NULL` or more dimensions.

    The block doubles in width until it also holds a direction that is not null.
    """
    roots, width, rng = np.sqrt(diagonal)[:, None], _FIRST_WIDTH, np.random.default_rng(0)
    while width <= _MOST_NULL:
        width = min(width, S.size)
        block = rng.standard_normal((width, S.size)).T
        for _ in range(_INVERSE_STEPS):
            solved = inverse.times(roots * block, np.arange(width, dtype=np.intp))
            block = scipy.linalg.qr(roots * solved, mode="economic")[0]
        values, axes = scipy.linalg.eigh(matmul(block.T, S.apply(block / roots) / roots))
        if not (is_null := values <= _NULL_EPSILONS * S.precision).all() or width == S.size:
            return matmul(block, axes[:, is_null]) / roots
        width *= 2
    return None

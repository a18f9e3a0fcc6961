"""Changes of coordinates that leave a problem's answer as it is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg import EPS, Array
from .._linalg.coordinates import Coordinates, complement_of, scaling
from .._operators.operator import DenseMatrix, Operator
from .._operators.row_span import in_row_span, n_spanning_rows
from .._operators.scaled import rescaled
from .._problem.options import Options
from .._problem.problem import Problem

# Beyond this ratio of variances, rounding in the large features hides the small ones.
WIDE_VARIANCE_RATIO = 1e7
# A change this small in the squared lengths of V changes rho by about its square.
_HARMLESS_LENGTH = 1e-5


class Equivalent(NamedTuple):
    """A problem in other coordinates."""

    problem: Problem
    coordinates: Coordinates
    """Its `lift` takes this problem's vectors to those of the original one."""


def standardised(problem: Problem, options: Options) -> Equivalent | None:
    """Returns Fisher's problem with B scaled to a unit diagonal, or None if its units will do.

    The problem is the same in any units, but rounding is not. Nor is a tolerance or a
    preconditioner, so the user's own rule this out.
    """
    is_ours = options.loose or options.rtol is None
    is_ours = is_ours and not options.atol and options.method != "subspace"
    if not (problem.is_fisher and is_ours and options.preconditioner in (None, "auto")):
        return None
    diagonal = problem.B.diagonal()
    if diagonal is None or not 0 < WIDE_VARIANCE_RATIO * diagonal.min() < diagonal.max():
        return None
    return _in_units(problem, diagonal**-0.5)


def cap_variance_gaps(problem: Problem, options: Options) -> Equivalent | None:
    """Returns the trace ratio with its largest features scaled down, or None if there is no need.

    Beyond a wide gap in the variances, as beside a column of Unix times, an iteration's rounding
    errors hide the small features. A solution that lies among those has entries on the large ones
    that add nothing to its length, and they still add nothing once the gap is only fairly wide.
    Then the answer is the same. The caller checks that with `keeps_lengths`.
    """
    diagonal = None if problem.has_metric or problem.sign < 0 else problem.B.diagonal()
    if diagonal is None or not options.preconditions_itself or options.rtol is not None:
        return None
    if options.atol or not 0 < WIDE_VARIANCE_RATIO * diagonal.min() < diagonal.max():
        return None
    levels = np.unique(diagonal)
    gaps = levels[1:] / levels[:-1]
    excess = np.append(1, (gaps / WIDE_VARIANCE_RATIO).clip(1)).cumprod()
    if excess[-1] == 1:
        return None
    return _in_units(problem, excess[levels.searchsorted(diagonal)] ** -0.5)


def keeps_lengths(scaled: Equivalent, vectors: Array) -> bool:
    """Whether orthonormal vectors from `cap_variance_gaps` stay so in the original units."""
    squares = np.square(scaled.coordinates.lift(vectors)).sum()
    return bool(vectors.shape[1] - squares < _HARMLESS_LENGTH)


def complement(problem: Problem) -> Equivalent:
    """Returns an explicit problem in coordinates for what `orthogonal_to` leaves."""
    assert problem.excluded is not None
    rest = complement_of(problem.excluded)

    def compressed(operator: Operator) -> Operator:
        if operator.is_low_rank and operator.factor is not None:
            rank = min(operator.factor_rank, problem.dimension)
            return Operator(factor=rest.lower(operator.factor), factor_rank=rank)
        matrix = rest.compress(operator.as_matrix())
        return Operator(DenseMatrix(matrix, operator.semidefinite, precision=operator.precision))

    A, B, *C = map(compressed, problem.operators)
    small = replace(problem, A=A, B=B, C=C[0] if C else None, orthogonal_to=None)
    return Equivalent(small, rest)


def n_spanning(problem: Problem) -> int:
    """Returns how many rows span the problem for `row_span`, or 0 if no known rows do."""
    return n_spanning_rows(problem.operators, problem.excluded)


def row_span(problem: Problem) -> Equivalent:
    """Returns the problem in the span of the operators' rows and k + 1 directions outside it.

    Outside that span every operator is a multiple of the identity, so any such directions will do.
    """
    n_outside = problem.k + 1
    span, (A, B, *C), Y = in_row_span(problem.operators, problem.excluded, n_outside)

    def lift(vectors: Array) -> Array:
        lifted, beyond = span.lift(vectors[:-n_outside]), vectors[-n_outside:]
        if np.abs(beyond).max() <= EPS * np.abs(vectors).max(axis=0).min():
            return problem.project(lifted)
        outside = np.random.default_rng(0).standard_normal((problem.size, n_outside))
        for _ in range(2):
            outside -= span.lift(span.lower(outside))
        return problem.project(lifted + np.linalg.qr(outside)[0] @ beyond)

    def lower(vectors: Array) -> Array:
        return np.pad(span.lower(vectors), ((0, n_outside), (0, 0)))

    small = replace(problem, A=A, B=B, C=C[0] if C else None, orthogonal_to=Y)
    return Equivalent(small, Coordinates(lift, lower))


def _in_units(problem: Problem, units: Array) -> Equivalent:
    """Returns the problem with D A D and D B D in place of A and B, where D = diag(units)."""
    A, B = (rescaled(operator, units) for operator in problem.operators)
    Y = None if problem.excluded is None else units[:, None] * problem.excluded
    scaled = replace(problem, A=A, B=B, orthogonal_to=Y)
    return Equivalent(scaled, scaling(units))

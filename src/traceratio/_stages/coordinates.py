"""Solves a problem in other coordinates, which leave its answer as it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.subspace.canonical import fix_signs
from .._linalg import Array
from .._linalg.coordinates import Coordinates, Features
from .._operators.scaled import Scaled, rescaled
from .._problem.iterate import Iterate, evaluate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem

Solver: TypeAlias = Callable[[Problem, Options, Monitor], Iterate]


class Equivalent(NamedTuple):
    """A problem in other coordinates."""

    problem: Problem
    coordinates: Coordinates
    """Its `lift` takes this problem's vectors to those of the original one."""
    features: Features | None = None
    """The same change, if it only selects and rescales features."""
    is_exact: bool = False
    """Whether lifting keeps the residual's norm, so that the answer needs no further product."""


def on_features(problem: Problem, rows: Array | None, units: Array | None) -> Equivalent:
    """Returns the problem with Z'MZ for each operator M, where Z = I[:, rows] diag(units)."""
    features = Features(problem.size, rows, units)
    Y, given = problem.excluded, problem.orthogonal_to
    if Y is not None and given is not None:
        # As given, their tiny entries still have all their digits.
        Y = features.of_block(given if given.shape == Y.shape else Y)
    other = problem.with_operators((rescaled(M, features) for M in problem.operators), Y)
    return Equivalent(other, features.coordinates, features, is_exact=units is None)


def solve_in(
    other: Equivalent, problem: Problem, options: Options, monitor: Monitor, solve: Solver
) -> Iterate:
    """Solves an equivalent problem, and returns its answer as measured on the one given."""
    found = solve_other(other, options, monitor, solve)
    vectors = other.coordinates.lift(found.vectors)
    if not other.is_exact:
        return measured(problem, vectors, monitor).in_place_of(found)
    fix_signs(vectors := np.asfortranarray(vectors))
    return found._replace(vectors=vectors)


def solve_other(other: Equivalent, options: Options, monitor: Monitor, solve: Solver) -> Iterate:
    """Returns the answer in the other coordinates, after converting v0 and the preconditioner.

    The user's preconditioner is dropped if the change does more than select and rescale features.
    """
    v0 = None if options.v0 is None else other.coordinates.lower(options.v0)
    preconditioner = options.preconditioner
    if options.has_preconditioner:
        preconditioner = other.features and Scaled(preconditioner, other.features.inverse)
    return solve(other.problem, replace(options, v0=v0, preconditioner=preconditioner), monitor)


def measured(problem: Problem, vectors: Array, monitor: Monitor) -> Iterate:
    """Returns the vectors as an iterate of the problem, after one pass."""
    monitor.count_pass(vectors.shape[1])
    return evaluate(problem, vectors, problem.images(vectors))

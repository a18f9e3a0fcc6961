"""Changes of coordinates that leave a problem's answer as it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg import EPS, Array, inner_products
from .._operators.operator import DenseMatrix, Operator
from .._operators.scaled import rescaled
from .._span import span_of
from .options import Options
from .problem import Problem

# Beyond this ratio of variances, rounding in the large features hides the small ones.
GRADED_RANGE = 1e7


class Coordinates(NamedTuple):
    problem: Problem
    lift: Callable[[Array], Array]
    """Takes its vectors to those of the original problem."""
    lower: Callable[[Array], Array]


def standardised(problem: Problem, options: Options) -> Coordinates | None:
    """Fisher's problem is the same in any units, but rounding is not. None if these will do."""
    is_ours = options.loose or options.rtol is None
    is_ours = is_ours and not options.atol and options.method != "subspace"
    if not (problem.pencil and is_ours and options.preconditioner in (None, "auto")):
        return None
    diagonal = problem.B.diagonal()
    if diagonal is None or not 0 < GRADED_RANGE * diagonal.min() < diagonal.max():
        return None
    units = diagonal**-0.5
    standard = replace(problem, A=rescaled(problem.A, units), B=rescaled(problem.B, units))
    return Coordinates(standard, lambda V: units[:, None] * V, lambda V: V / units[:, None])


def n_spanning(problem: Problem) -> int:
    """How many rows `reduced` would take; 0 unless each operator is I's multiple plus such rows."""
    counts = {}
    for operator in problem.operators:
        if isinstance(operator.shift, np.ndarray):
            return 0
        if operator.core is not None:
            counts[id(operator.core)] = operator.core.n_rows()
        if operator.factor is not None:
            counts[id(operator.factor)] = operator.factor.shape[1]
    return sum(counts.values()) if all(counts.values()) else 0


def reduced(problem: Problem) -> Coordinates:
    """The span of the operators' rows, and k + 1 directions outside it.

    Outside that span every operator is a multiple of the identity, so any such directions will do.
    """
    operators, n_outside = problem.operators, problem.k + 1
    cores = {id(op.core): op.core for op in operators if op.core is not None}
    parts = {key: core.sample(core.n_rows()) for key, core in cores.items()}
    parts |= {id(op.factor): op.factor.T for op in operators if op.factor is not None}
    span = span_of(*parts.values())
    ends = np.cumsum([len(part) for part in parts.values()])[:-1]
    padded = np.pad(span.coordinates, ((0, 0), (0, n_outside)))
    rows = dict(zip(parts, np.split(padded, ends), strict=True))

    def within_span(operator: Operator) -> Operator:
        core = operator.core and DenseMatrix(
            inner_products(rows[id(operator.core)]), True, operator.core.max_rank()
        )
        factor = None if operator.factor is None else rows[id(operator.factor)].T
        return Operator(core, operator.scale, operator.shift, factor, operator.factor_rank)

    def lift(vectors: Array) -> Array:
        lifted, beyond = span.lift(vectors[:-n_outside]), vectors[-n_outside:]
        if np.abs(beyond).max() <= EPS * np.abs(vectors).max(axis=0).min():
            return lifted
        outside = np.random.default_rng(0).standard_normal((problem.size, n_outside))
        for _ in range(2):
            outside -= span.lift(span.lower(outside))
        return lifted + np.linalg.qr(outside)[0] @ beyond

    A, B, *C = map(within_span, operators)
    small = replace(problem, A=A, B=B, C=C[0] if C else None)
    return Coordinates(small, lift, lambda V: np.pad(span.lower(V), ((0, n_outside), (0, 0))))

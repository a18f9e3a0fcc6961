"""Takes a problem along the route that `_planning` chooses, and reports."""

from dataclasses import replace

from .. import _threads
from .._planning.outline import Outline, Plan
from .._planning.solves import first_plan, unrounded
from .coordinates import Coordinates, reduced, standardised
from .direct.newton import Newton, whole_space
from .direct.pencils import full_pencil, thin_pencil
from .direct.refined import refined_pencil
from .iterative.course import Course
from .iterative.davidson import davidson
from .iterative.krylov_schur import newton_krylov_schur
from .iterative.search import best_ratio
from .monitor import Monitor
from .options import Options
from .outline import outline_of
from .problem import Problem
from .result import Result, Status
from .solution import Solution, evaluate
from .wellposed import check_matrices, check_ranks

# Up to this size, BLAS would not thread an eigenproblem, so limiting it would only cost time.
_TINY = 48


def solve(problem: Problem, options: Options) -> tuple[Result, bool]:
    """The result, and whether its subspace is unique. Warnings are left to `warn_about`."""
    options.check_dimensions(problem.k, problem.size)
    if options.method == "krylov-schur" and problem.has_metric:
        raise ValueError(
            "method='krylov-schur' serves only trace_ratio without a metric. "
            "Use 'auto', 'accelerated', 'subspace' or 'dense'."
        )
    monitor = Monitor(options, problem.sign)
    is_tiny = problem.size <= _TINY and not problem.has_metric and problem.is_explicit
    try:
        with _threads.no_pool() if is_tiny else _threads.own_pool():
            check_ranks(problem)
            if coordinates := standardised(problem, options):
                monitor.enter(options.method, "standardised", "the variances differ widely")
                solution = _run_in(coordinates, problem, options, monitor)
            else:
                solution = _run(problem, options, monitor)
    finally:
        monitor.close()
    result = Result(
        vectors=solution.vectors,
        rho=None if problem.pencil else problem.sign * solution.rho,
        eigenvalues=problem.sign * solution.eigenvalues,
        residual_norm=solution.residual_norm,
        eigengap=solution.eigengap,
        converged=solution.status is Status.CONVERGED,
        status=solution.status,
        method=monitor.method,
        route=", ".join(monitor.stages),
        n_iter=len(monitor.history),
        n_matvec=monitor.n_matvec,
        n_passes=monitor.n_passes,
        history=monitor.records(solution.residual_norm),
    )
    return result, not solution.eigengap <= solution.accuracy.resolution


def _run(problem: Problem, options: Options, monitor: Monitor) -> Solution:
    return _run_as_planned(problem, options, monitor, outline_of(problem, options))


def _run_as_planned(
    problem: Problem, options: Options, monitor: Monitor, outline: Outline
) -> Solution:
    plan = first_plan(outline)
    if plan.is_direct:
        return _run_directly(problem, options, monitor, outline, plan)
    course = Course(problem, options, outline, plan, monitor)
    iterate = newton_krylov_schur if plan.method == "krylov-schur" else davidson
    outcome = iterate(course, options, monitor)
    if isinstance(outcome, Solution):
        return outcome
    options = replace(options, method="dense", rho0=outcome)
    return _run_directly(course.problem, options, monitor, outline, course.plan)


def _run_directly(
    problem: Problem, options: Options, monitor: Monitor, outline: Outline, plan: Plan
) -> Solution:
    monitor.enter(plan.method, plan.stages[-1], plan.reason)
    if plan.stages[-1] == "reduced":
        return _run_in(reduced(problem), problem, options, monitor)
    if plan.stages[-1] == "refined":
        solution = refined_pencil(problem, options, monitor)
        return solution or _run_as_planned(problem, options, monitor, unrounded(outline))
    if not problem.is_explicit:
        if problem.B.opaque:
            monitor.count_copying(problem.size)
        problem = problem.formed()
        check_ranks(problem)
    if problem.pencil:
        return (thin_pencil if outline.is_thin_pencil else full_pencil)(problem, options, monitor)
    check_matrices(problem)
    if problem.k == problem.size and not problem.has_metric:
        return whole_space(problem, options, monitor)
    rho = options.rho0
    if rho is None and options.v0 is not None:
        rho = best_ratio(problem, options.v0, options, monitor)
    return Newton(problem, options, monitor).run(rho)


def _run_in(
    coordinates: Coordinates, problem: Problem, options: Options, monitor: Monitor
) -> Solution:
    """Solves an equivalent problem, and measures its answer on the one given."""
    v0 = None if options.v0 is None else coordinates.lower(options.v0)
    # The user's preconditioner acts on the original coordinates.
    preconditioner = "auto" if options.preconditioner == "auto" else None
    check_ranks(coordinates.problem)
    other = _run(
        coordinates.problem, replace(options, v0=v0, preconditioner=preconditioner), monitor
    )
    vectors = coordinates.lift(other.vectors)
    monitor.count_pass(problem.k)
    return evaluate(problem, vectors, problem.images(vectors)).in_place_of(other)

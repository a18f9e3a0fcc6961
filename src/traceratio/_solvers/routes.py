"""Takes a problem along the route that `_planning` chooses, and reports."""

from dataclasses import replace

from .. import _threads
from .._planning.outline import Outline, Plan
from .._planning.solves import first_plan, unrounded
from .coordinates import Coordinates, reduced, standardised
from .course import Course
from .direct.newton import Newton, whole_space
from .direct.pencils import full_pencil, thin_pencil
from .iterative.davidson import davidson
from .iterative.krylov_schur import newton_krylov_schur
from .iterative.search import best_ratio
from .monitor import Monitor
from .options import Options
from .outline import outline_of
from .problem import Problem
from .refined import refined_pencil, refined_ratio, rough_problem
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
    outline = outline_of(problem, options)
    plan = first_plan(outline)
    if plan.stages == ("refined",):
        if solution := _run_refined(problem, options, monitor, outline, plan):
            return solution
        plan = first_plan(outline := unrounded(outline))
    return _follow(Course(problem, options, outline, plan, monitor), options, monitor)


def _run_refined(
    problem: Problem, options: Options, monitor: Monitor, outline: Outline, plan: Plan
) -> Solution | None:
    monitor.enter(plan.method, "refined", plan.reason)
    if (rough := rough_problem(problem)) is None:
        return None
    if problem.pencil:
        return refined_pencil(problem, rough.B, options, monitor)
    course = Course(rough, options, outline.formed(), first_plan(outline.formed()), monitor)

    def steer(approximation: Problem, options: Options) -> Solution:
        course.take_up(approximation)
        return _follow(course, options, monitor)

    return refined_ratio(problem, rough, options, monitor, steer)


def _follow(course: Course, options: Options, monitor: Monitor) -> Solution:
    if not course.plan.is_direct:
        iterate = newton_krylov_schur if course.plan.method == "krylov-schur" else davidson
        outcome = iterate(course, options, monitor)
        if isinstance(outcome, Solution):
            return outcome
        options = replace(options, method="dense", rho0=outcome)
    problem = course.problem
    if course.plan.stages[-1] == "reduced":
        return _run_reduced(problem, options, monitor)
    if not problem.is_explicit:
        if problem.B.opaque:
            monitor.count_copying(problem.size)
        problem = problem.formed()
        check_ranks(problem)
    if problem.pencil:
        return (thin_pencil if course.outline.is_thin_pencil else full_pencil)(
            problem, options, monitor
        )
    check_matrices(problem)
    if problem.k == problem.size and not problem.has_metric:
        return whole_space(problem, options, monitor)
    rho = options.rho0
    if rho is None and options.v0 is not None:
        rho = best_ratio(problem, options.v0, options, monitor)
    return Newton(problem, options, monitor).run(rho)


def _run_reduced(problem: Problem, options: Options, monitor: Monitor) -> Solution:
    """A span found through a Gram matrix can cost digits, so a given tolerance is checked again."""
    solution = _run_in(reduced(problem), problem, options, monitor)
    is_short = options.rtol is not None and not solution.accuracy.admits(solution.residual_norm)
    return (
        solution.unconverged(None) if is_short and solution.status is Status.CONVERGED else solution
    )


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

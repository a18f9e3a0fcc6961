"""Takes a problem along the route that `route.py` chooses, and reports."""

from collections.abc import Callable
from dataclasses import replace

from .._linalg.factorisations import orthonormalised
from .._problem.checks import check_ranks
from .._problem.iterate import Iterate, evaluate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import threads
from .._solvers.davidson import davidson
from .._solvers.generalised import solve_generalised
from .._solvers.krylov_schur import newton_krylov_schur
from .._solvers.newton import solve_trace_ratio
from .._stages import coordinates
from .._stages.preconditioners import ConjugateGradients
from .._stages.refinement import float32_pencil, float32_problem, refined_pencil, refined_ratio
from .._stages.route import Route, first_stage, is_ridge_regression, stage_after_float32
from .result import Result, attach_checkpoint, attach_earlier

# Up to this size, BLAS would not thread an eigenproblem, so limiting it would only cost time.
_UNTHREADED_SIZE = 48


def solve(problem: Problem, options: Options) -> tuple[Result, bool]:
    """Returns the result, and whether its subspace is unique. Warnings are left to `warn_about`.

    A KeyboardInterrupt gets the attribute `result`: the last iterate, or None if there is none.
    """
    options.check_against(problem)
    monitor = Monitor(options, problem.sign)
    is_tiny = problem.size <= _UNTHREADED_SIZE and not problem.has_metric and problem.is_explicit
    try:
        with threads.no_pool() if is_tiny else threads.own_pool():
            check_ranks(problem)
            if standard := coordinates.standardised(problem, options):
                monitor.enter(options.method, "standardised")
                solution = _solve_in(standard, problem, options, monitor)
            else:
                solution = _solve_with_capped_gaps(problem, options, monitor)
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = None
        raise
    finally:
        monitor.close()
    result = _result(problem, solution, monitor)
    if monitor.interrupt is not None:
        vars(monitor.interrupt)["result"] = result
        raise monitor.interrupt
    return result, not solution.eigengap <= solution.tolerance.resolution


def _solve_with_capped_gaps(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves with any wide gap in the variances capped, or as given if that changes the answer.

    Only an iteration needs the cap.
    """
    capped = None if problem.is_explicit else coordinates.cap_variance_gaps(problem, options)
    if capped is not None and first_stage(problem, options) not in ("dense", "row span"):
        monitor.enter(options.method, "standardised")
        v0 = None if options.v0 is None else capped.coordinates.lower(options.v0)
        found = _dispatch(capped.problem, replace(options, v0=v0), monitor)
        is_cut_short = found.status in (Status.STOPPED, Status.MAX_ITER)
        if is_cut_short or coordinates.keeps_lengths(capped, found.vectors):
            V = orthonormalised(capped.coordinates.lift(found.vectors))
            monitor.count_pass(problem.k)
            return evaluate(problem, V, problem.images(V)).in_place_of(found)
    return _dispatch(problem, options, monitor)


def _dispatch(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves from the first stage. If refinement or ridge solves fall short, it goes on without."""
    stage = first_stage(problem, options)
    if stage == "refined":
        if solution := _solve_refined(problem, options, monitor):
            return solution
        stage = stage_after_float32(problem, options)
    is_ridge = stage == "matrix-free" and is_ridge_regression(problem, options)
    if is_ridge and (solution := _solve_ridge(problem, options, monitor)):
        return solution
    return _follow(Route(problem, options, monitor, stage), options, monitor)


def _follow(route: Route, options: Options, monitor: Monitor) -> Iterate:
    """Returns the solution by the route's iteration, or by the direct stage that it reaches."""
    if not route.is_direct:
        iterate = newton_krylov_schur if options.method == "krylov-schur" else davidson
        outcome = iterate(route, options, monitor)
        if isinstance(outcome, Iterate):
            return outcome
        options = replace(options, method="dense", rho0=outcome)
    problem = route.problem
    if route.stage == "row span":
        return _solve_in_row_span(problem, options, monitor)
    if not problem.is_explicit:
        if problem.B.is_users:
            monitor.count_copying(problem.size)
        problem = problem.formed()
        check_ranks(problem)
    solve_dense = solve_generalised if problem.is_fisher else solve_trace_ratio
    if problem.excluded is None:
        return solve_dense(problem, options, monitor)
    return _solve_in(coordinates.complement(problem), problem, options, monitor, method=solve_dense)


def _solve_ridge(problem: Problem, options: Options, monitor: Monitor) -> Iterate | None:
    """Solves Fisher's problem from B^-1 H by conjugate gradients. None if that falls short."""
    monitor.enter("accelerated", "matrix-free")
    monitor.enter("accelerated", "conjugate gradients")
    diagonal = problem.B.diagonal()
    assert diagonal is not None
    inverse = ConjugateGradients(problem.B, monitor).inverse
    return refined_pencil(problem, inverse, float(diagonal.max()), options, monitor)


def _solve_refined(problem: Problem, options: Options, monitor: Monitor) -> Iterate | None:
    """Solves with B in float32, and refines the answer on the rows. None if that falls short."""
    monitor.enter("dense", "refined")
    if (approximate := float32_problem(problem)) is None:
        return None
    if problem.is_fisher:
        return float32_pencil(problem, approximate.B, options, monitor)
    route = Route(approximate, options, monitor, first_stage(approximate, options))

    def solve_nearby(nearby: Problem, options: Options) -> Iterate:
        route.problem = nearby  # which the same stage and preconditioner still serve
        return _follow(route, options, monitor)

    return refined_ratio(problem, approximate, options, monitor, solve_nearby)


def _solve_in_row_span(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Solves in the span of the rows, and checks the user's tolerance on the problem given.

    A span that is found through a Gram matrix can cost digits.
    """
    solution = _solve_in(coordinates.row_span(problem), problem, options, monitor)
    is_short = options.rtol is not None and not solution.tolerance.admits(solution.residual_norm)
    if is_short and solution.status is Status.CONVERGED:
        return solution.unconverged(None)
    return solution


def _solve_in(
    other: coordinates.Equivalent,
    problem: Problem,
    options: Options,
    monitor: Monitor,
    method: Callable[[Problem, Options, Monitor], Iterate] = _dispatch,
) -> Iterate:
    """Solves an equivalent problem, and measures its answer on the one given."""
    v0 = None if options.v0 is None else other.coordinates.lower(options.v0)
    # The user's preconditioner acts on the original coordinates.
    preconditioner = "auto" if options.preconditioner == "auto" else None
    check_ranks(other.problem)
    found = method(other.problem, replace(options, v0=v0, preconditioner=preconditioner), monitor)
    vectors = other.coordinates.lift(found.vectors)
    monitor.count_pass(problem.k)
    return evaluate(problem, vectors, problem.images(vectors)).in_place_of(found)


def _result(problem: Problem, solution: Iterate, monitor: Monitor) -> Result:
    """Returns the public result: the solution in the user's sign, with the record of the run."""
    result = Result(
        vectors=solution.vectors,
        rho=None if problem.is_fisher else problem.sign * solution.rho,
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
    if solution.checkpoint is not None:
        attach_checkpoint(result, solution.checkpoint)
    if monitor.earlier is not None:
        attach_earlier(result, monitor.earlier)
    return result

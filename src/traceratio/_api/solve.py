"""Runs a solve on the right pool of threads, and builds its result."""

from .._problem.checks import check_ranks
from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import threads
from .._stages.coordinates import Solver
from .._stages.standardised import solve_standardised
from .result import Result, attach_checkpoint, attach_earlier

# Up to this size, BLAS would not thread an eigenproblem, so limiting it would only cost time.
_UNTHREADED_SIZE = 48


def solve_as_posed(problem: Problem, options: Options, monitor: Monitor) -> Iterate:
    """Returns the solution, or raises if B is singular where it must not be."""
    check_ranks(problem)
    return solve_standardised(problem, options, monitor)


def solve(
    problem: Problem, options: Options, solver: Solver = solve_as_posed
) -> tuple[Result, bool]:
    """Returns the result, and whether its subspace is unique. Warnings are left to `warn_about`.

    A KeyboardInterrupt gets the attribute `result`: the last iterate, or None if there is none.
    """
    options.check_against(problem)
    monitor = Monitor(options, problem.sign)
    is_tiny = problem.size <= _UNTHREADED_SIZE and not problem.has_metric and problem.is_explicit
    try:
        with threads.no_pool() if is_tiny else threads.own_pool():
            solution = solver(problem, options, monitor)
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
        n_excluded=solution.n_excluded,
    )
    if solution.checkpoint is not None:
        attach_checkpoint(result, solution.checkpoint)
    if monitor.earlier is not None:
        attach_earlier(result, monitor.earlier)
    return result

"""Chooses a route, runs it and reports."""

import dataclasses

from .. import _costs, _threads
from .._operators.scaled import rescaled
from .._typing import Array
from .corrector import Corrector
from .davidson import davidson
from .dense import dense_cost, may_go_dense, solve_dense
from .krylov_schur import krylov_sizes, newton_krylov_schur
from .monitor import Monitor
from .options import Options
from .planner import Planner
from .pricing import (
    formed_iteration_cost,
    is_correlated,
    iteration_cost,
    likely_iterations,
    may_form,
)
from .problem import Problem, Solution, evaluate
from .reduction import Reduction, reduction_cost
from .result import Result, Status
from .search import Search
from .strategies import Accelerated, Published
from .wellposed import check_structure

_ALWAYS_DENSE = 64
# Beyond this ratio of variances, Fisher's problem is solved in standard units.
_WIDEST_RANGE = 1e7


def solve(problem: Problem, options: Options) -> tuple[Result, bool]:
    """The result, and whether its subspace is unique. Warnings are left to `warn_about`."""
    options.check_dimensions(problem.k, problem.size)
    if options.method == "krylov-schur" and problem.has_metric:
        raise ValueError(
            "method='krylov-schur' serves only trace_ratio without a metric. "
            "Use 'auto', 'accelerated', 'subspace' or 'dense'."
        )
    monitor = Monitor(options, problem.sign)
    try:
        with _threads.no_pool() if _is_tiny(problem) else _threads.own_pool():
            check_structure(problem)
            run = _standardised if _needs_standard_units(problem, options) else _run
            solution = run(problem, monitor)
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
    return result, not solution.eigengap <= solution.resolution


def _is_tiny(problem: Problem) -> bool:
    return problem.size <= 48 and problem.is_explicit and not problem.has_metric


def _run(problem: Problem, monitor: Monitor) -> Solution:
    options = monitor.options
    if options.method == "dense":
        return _direct(problem, monitor, options.rho0, "it was asked for")
    if options.method == "auto" and _is_best_solved_directly(problem, options):
        return _direct(problem, monitor, options.rho0, "that costs less than a short iteration")
    if options.method == "krylov-schur":
        search = Search(problem, krylov_sizes(problem, options), monitor)
        Planner(search, Corrector(search)).choose_first_stage()  # forms the matrices if that pays
        return newton_krylov_schur(search)
    kind = Published if options.method == "subspace" else Accelerated
    monitor.method = "subspace" if kind is Published else "accelerated"
    search = Search(problem, kind.sizes(problem, options), monitor)
    corrector = Corrector(search)
    solution = davidson(search, kind(search, corrector), Planner(search, corrector))
    return solution or _direct(search.problem, monitor, search.rho, "the iteration is slow")


def _is_best_solved_directly(problem: Problem, options: Options) -> bool:
    allowed = may_go_dense(problem)
    if allowed and problem.size <= _ALWAYS_DENSE:
        return True
    sizes = Accelerated.sizes(problem, options)
    core = problem.stiff.core
    iterations = likely_iterations(core, problem.pencil)
    iterating = iterations * iteration_cost(problem, sizes, sizes.block)
    if core is None or not core.is_built_on_rows or is_correlated(core):
        iterating *= 1.3  # for preconditioning, and for the risk of a much longer run
    # With fewer rows than columns, the iteration tends to be far slower than usual.
    if reduction_cost(problem) < 4 * iterating:
        return True
    if may_form(problem) and problem.A.is_low_rank and not problem.pencil:
        solving = 2 * _costs.matrix_product(problem.size, sizes.block)
        factorised = formed_iteration_cost(problem, sizes) + solving
        iterating = min(iterating, problem.form_cost() + 45 * factorised)
    return allowed and dense_cost(problem) < iterating


def _direct(problem: Problem, monitor: Monitor, rho: float | None, reason: str) -> Solution:
    if problem.size > _ALWAYS_DENSE and reduction_cost(problem) < dense_cost(problem):
        monitor.options.rho0 = rho
        return _reduced(problem, monitor)
    monitor.method = "dense"
    monitor.enter("dense", reason)
    return solve_dense(problem, monitor, rho)


def _reduced(problem: Problem, monitor: Monitor) -> Solution:
    monitor.enter("reduced", "there are fewer rows than columns")
    reduction = Reduction(problem)
    if monitor.options.v0 is not None:
        monitor.options.v0 = reduction.lower(monitor.options.v0)
    if not isinstance(monitor.options.preconditioner, str):
        monitor.options.preconditioner = None  # the user's acts on the full space
    check_structure(reduction.problem)
    # After an iteration, only the dense route takes up its rho without falling back.
    small = (
        _direct(reduction.problem, monitor, monitor.options.rho0, "the problem is now small")
        if monitor.history
        else _run(reduction.problem, monitor)
    )
    return _carried_back(problem, monitor, small, reduction.lift(small.vectors))


def _needs_standard_units(problem: Problem, options: Options) -> bool:
    """Fisher's problem is the same in any units, but rounding is not."""
    is_ours = options.rtol is None and not options.atol and options.method != "subspace"
    if not (problem.pencil and is_ours and options.preconditioner in (None, "auto")):
        return False
    diagonal = problem.B.diagonal()
    return diagonal is not None and diagonal.max() > _WIDEST_RANGE * diagonal.min()


def _standardised(problem: Problem, monitor: Monitor) -> Solution:
    monitor.enter("standardised", "the features' variances differ widely")
    diagonal = problem.B.diagonal()
    assert diagonal is not None
    units = diagonal**-0.5
    if monitor.options.v0 is not None:
        monitor.options.v0 = monitor.options.v0 / units[:, None]
    A, B = rescaled(problem.A, units), rescaled(problem.B, units)
    standard = _run(dataclasses.replace(problem, A=A, B=B), monitor)
    return _carried_back(problem, monitor, standard, units[:, None] * standard.vectors)


def _carried_back(problem: Problem, monitor: Monitor, other: Solution, vectors: Array) -> Solution:
    """The solution of an equivalent problem, given its vectors in the original coordinates."""
    monitor.count_pass(problem.k)
    solution = evaluate(problem, vectors, problem.images(vectors))
    solution.eigengap, solution.resolution = other.eigengap, other.resolution
    solution.status = other.status
    return solution

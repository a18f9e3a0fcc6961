"""Algorithm 1 over a thick-restart block Krylov-Schur eigensolver."""

import numpy as np

from ..._linalg import Array
from ..._threads import matmul
from ..course import Course
from ..monitor import Monitor
from ..options import Options
from ..solution import Solution
from .search import Search

# The random share of each start vector after the first, which the last eigenvectors dominate.
_START_NOISE = 0.3
# Restarts allowed to one eigenproblem; and to one that no longer gains on its rounding errors.
_MOST_RESTARTS, _PATIENCE = 3000, 20


def newton_krylov_schur(course: Course, options: Options, monitor: Monitor) -> Solution:
    search = Search(course.problem, course.plan.sizes, options, monitor)
    rho, vectors, stalls = _first_rho(search, options), None, 0
    while True:
        solved = _leading_eigenvectors(search, rho, _start(search, vectors))
        solution = search.solution()
        if vectors is not None and _gains_from(search, rho, vectors):
            solution = search.solution()
        accuracy = search.ritz.accuracy
        reason = monitor.record(solution.rho, solution.residual_norm, accuracy.target)
        # The eigenvalues' sum, which is zero at the optimum.
        excess = abs(solution.rho - rho) * search.ritz.denominator
        if max(solution.residual_norm, excess) <= accuracy.target:
            return solution
        settled = vectors is not None and solution.rho <= rho
        if settled and accuracy.admits(solution.residual_norm, solution.rho - rho):
            return solution
        stalls += settled  # the residual may still fall when rho no longer shows it
        if reason or stalls > 3 or not solved:
            return solution.unconverged(reason)
        rho, vectors = solution.rho, solution.vectors


def _gains_from(search: Search, rho: float, vectors: Array) -> bool:
    """Adds the last step's vectors, so that rho cannot fall, and says if they mattered.

    A Krylov space holds only `block_size` copies of a repeated eigenvalue; this way they add up.
    """
    before = search.ritz.theta[: search.k].sum()
    if not search.ritz.is_exact:
        search.restart(max(search.k, min(search.sizes.min_dim, search.sizes.max_dim - search.k)))
        search.expand(vectors, at_least=0)
        search.extract_at(rho)
    # Mixing them in for less than this would only raise the residual.
    gain = search.ritz.theta[: search.k].sum() - before
    accuracy = search.ritz.accuracy
    return bool(gain > max(0.01 * accuracy.target, accuracy.floor))


def _first_rho(search: Search, options: Options) -> float:
    """rho0; or else the ratio of v0, or of a random subspace."""
    if options.rho0 is not None:
        return options.rho0
    v0 = options.v0
    search.expand(search.random(0) if v0 is None else v0, at_least=search.k)
    search.extract()
    return search.ritz.rho


def _start(search: Search, vectors: Array | None) -> Array:
    noise = search.random(search.sizes.block)
    if vectors is None:
        return noise
    known = matmul(vectors, search.rng.standard_normal((search.k, noise.shape[1])))
    return known + _START_NOISE * np.linalg.norm(known) / np.linalg.norm(noise) * noise


def _leading_eigenvectors(search: Search, rho: float, block: Array) -> bool:
    """Leaves the k leading eigenpairs of A - rho B in the search; False if they stagnate."""
    search.clear()
    sizes, best, idle = search.sizes, np.inf, 0
    for _ in range(_MOST_RESTARTS):
        while (first := search.dimension) < sizes.max_dim and search.has_room(sizes.block):
            search.expand(block, at_least=sizes.block)
            block = search.shifted_images(first, rho)
        search.extract_at(rho)
        ritz, idle = search.ritz, idle + 1
        if ritz.residual_norm < 0.9 * best:
            best, idle = ritz.residual_norm, 0
        if ritz.residual_norm <= ritz.accuracy.target / 2 or ritz.is_exact:
            return True
        if idle > _PATIENCE and best <= 1e3 * ritz.accuracy.floor:
            return True
        # The next block must be orthogonal to all of the basis, also the part about to go.
        for _ in range(2):
            block = block - matmul(search.basis, matmul(search.basis.T, block))
        search.restart(sizes.min_dim)
    return False

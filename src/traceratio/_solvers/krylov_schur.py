"""Algorithm 1 over a thick-restart block Krylov-Schur eigensolver."""

import numpy as np

from .._threads import matmul
from .._typing import Array
from .options import Options
from .problem import Problem, Solution
from .result import Status
from .search import Search, Sizes

# The random share of each start vector after the first, which the last eigenvectors dominate.
_START_NOISE = 0.3
# Restarts allowed to one eigenproblem; and to one that no longer gains on its rounding errors.
_MOST_RESTARTS, _PATIENCE = 3000, 20


def krylov_sizes(problem: Problem, options: Options) -> Sizes:
    k, size, block = problem.k, problem.size, options.block_size or 1
    roomy = max(5 * k, (options.min_dim or 2 * k) + max(3 * k, 2 * block))
    max_dim = min(options.max_dim or roomy, size)
    min_dim = max(k, min(options.min_dim or 2 * k, max_dim - 1))
    return Sizes(min_dim, max_dim, max(1, min(block, max_dim - min_dim)), k)


def newton_krylov_schur(search: Search) -> Solution:
    rho, vectors, stalls = _first_rho(search), None, 0
    while True:
        solved = _leading_eigenvectors(search, rho, _start(search, vectors))
        solution = search.solution()
        if vectors is not None and _gains_from(search, rho, vectors):
            solution = search.solution()
        accuracy = search.accuracy
        reason = search.monitor.record(solution.rho, solution.residual_norm, accuracy.target)
        # The eigenvalues' sum, which is zero at the optimum.
        excess = abs(solution.rho - rho) * search.space.ritz.denominator
        if max(solution.residual_norm, excess) <= accuracy.target:
            return solution
        settled = vectors is not None and solution.rho <= rho
        if settled and accuracy.admits(solution.residual_norm, solution.rho - rho):
            return solution
        stalls += settled  # the residual may still fall when rho no longer shows it
        if reason or stalls > 3 or not solved:
            solution.status = reason or Status.STAGNATED
            return solution
        rho, vectors = solution.rho, solution.vectors


def _gains_from(search: Search, rho: float, vectors: Array) -> bool:
    """Adds the last step's vectors, so that rho cannot fall, and says if they mattered.

    A Krylov space holds only `block_size` copies of a repeated eigenvalue; this way they add up.
    """
    before = search.theta[: search.k].sum()
    if search.space.size < search.problem.size:
        search.restart(max(search.k, min(search.sizes.min_dim, search.sizes.max_dim - search.k)))
        search.expand(vectors, at_least=0)
        search.extract_at(rho)
    # Mixing them in for less than this would only raise the residual.
    gain = search.theta[: search.k].sum() - before
    return bool(gain > max(0.01 * search.accuracy.target, search.accuracy.floor))


def _first_rho(search: Search) -> float:
    """rho0; or else the ratio of v0, or of a random subspace."""
    if search.options.rho0 is not None:
        return search.options.rho0
    v0 = search.options.v0
    search.expand(search.random(0) if v0 is None else v0, at_least=search.k)
    search.extract()
    return search.space.ritz.rho


def _start(search: Search, vectors: Array | None) -> Array:
    noise = search.random(search.sizes.block)
    if vectors is None:
        return noise
    known = matmul(vectors, search.options.rng.standard_normal((search.k, noise.shape[1])))
    return known + _START_NOISE * np.linalg.norm(known) / np.linalg.norm(noise) * noise


def _leading_eigenvectors(search: Search, rho: float, block: Array) -> bool:
    """Leaves the k leading eigenpairs of A - rho B in the search; False if they stagnate."""
    space, sizes = search.space, search.sizes
    space.clear()
    best, idle = np.inf, 0
    for _ in range(_MOST_RESTARTS):
        while space.size < space.capacity and search.has_room(sizes.block):
            first = space.size
            search.expand(block, at_least=sizes.block)
            images = space.tall[:, first : space.size]
            block = images[:, :, 1] - rho * images[:, :, 2]
        search.extract_at(rho)
        idle += 1
        if space.residual_norm < 0.9 * best:
            best, idle = space.residual_norm, 0
        accuracy = search.accuracy
        if space.residual_norm <= accuracy.target / 2 or space.size == search.problem.size:
            return True
        if idle > _PATIENCE and best <= 1e3 * accuracy.floor:
            return True
        # The next block must be orthogonal to all of the basis, also the part about to go.
        basis = space.tall[:, : space.size, 0]
        for _ in range(2):
            block = block - matmul(basis, matmul(basis.T, block))
        search.restart(sizes.min_dim)
    return False

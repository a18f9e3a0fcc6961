"""Chooses the sizes of a search space."""

from .._problem.options import Options
from .._problem.problem import Problem
from .._solvers.ritz import Sizes
from .costs import product_flops, step_flops

# The basis and its two images are kept below this size where k allows.
_BASIS_BYTES = 1 << 30
# An accelerated space's default size: its fewest and most blocks, and its fewest vectors.
_FEWEST_BLOCKS, _MOST_BLOCKS, _FEWEST_VECTORS = 5, 24, 32
# The share of an accelerated space that a restart keeps.
_KEPT_SHARE = 0.3
# Many eigenpairs of sparse matrices are improved this many at a time.
_NARROW_BLOCK = 16


def search_sizes(problem: Problem, options: Options) -> Sizes:
    """Returns the sizes for the method, as far as the options leave them open."""
    if options.method in ("subspace", "krylov-schur"):
        return _published_sizes(problem.k, problem.dimension, options)
    k, size = problem.k, problem.dimension
    tracked = k + max(2, k // 8)
    if tracked > 2 * _NARROW_BLOCK and _suits_narrow_blocks(problem, options):
        max_dim = tracked + max(tracked // 2, 3 * _NARROW_BLOCK) + 2 * _NARROW_BLOCK
        if max_dim < size:
            block = _NARROW_BLOCK
            return Sizes(tracked + block, max_dim, block, tracked, block + block // 2)
    least = (options.min_dim or 0) + 3 * tracked
    max_dim = options.max_dim or max(_affordable_dimension(problem, tracked), least)
    max_dim = min(max(max_dim, k + 2), size)  # room for a guard and its correction
    min_dim = options.min_dim or min(max(tracked, int(max_dim * _KEPT_SHARE)), (max_dim + k) // 2)
    min_dim = max(min(k + 1, size), min(min_dim, max_dim - 1))
    tracked = min(tracked, min_dim)
    block = max(1, min(options.block_size or tracked, max_dim - min_dim))
    return Sizes(min_dim, max_dim, block, tracked, tracked)


def _suits_narrow_blocks(problem: Problem, options: Options) -> bool:
    """Whether this is Fisher's problem on sparse matrices, with no size set by the user.

    A wide block gains nothing in sparse products, and Fisher's converged pairs stay converged.
    Those of a trace ratio do not, since rho moves.
    """
    is_open = not (options.min_dim or options.max_dim or options.block_size)
    is_sparse = all(M.is_diagonal or M.as_sparse() is not None for M in problem.operators)
    return problem.is_fisher and is_open and is_sparse


def _published_sizes(k: int, size: int, options: Options) -> Sizes:
    """Returns the sizes for the paper's methods, by default m1 = 2 k, m2 = 5 k and m = 1."""
    block, min_dim = options.block_size or 1, options.min_dim or 2 * k
    room = max(3 * k, 2 * block if options.method == "krylov-schur" else 0)
    max_dim = min(options.max_dim or max(min_dim, 2 * k) + room, size)
    min_dim = max(k, min(min_dim, max_dim - 1))
    block = max(1, min(block, max_dim - min_dim))
    return Sizes(min_dim, max_dim, block, k, k)


def _affordable_dimension(problem: Problem, width: int) -> int:
    """Returns the largest dimension at which a step costs a third of a pass, within limits.

    A larger space saves passes.
    """
    size, budget = problem.size, product_flops(problem, width) / 3
    if any(operator.is_users for operator in problem.operators):  # it may be very slow
        budget = max(budget, step_flops(size, (_MOST_BLOCKS // 2 + 2) * width, width))
    most = min(_MOST_BLOCKS * width, size // 4, _BASIS_BYTES // (8 * 3 * size))
    dimension = max(_FEWEST_BLOCKS * width, min(_FEWEST_VECTORS, most))
    while dimension + width <= most and step_flops(size, dimension + width, width) <= budget:
        dimension += width
    return dimension

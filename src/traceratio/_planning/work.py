"""What each route would cost on a given problem. The price is infinite where it is closed."""

import math

from .. import _resources
from . import prices
from .outline import Outline, Sizes

# Newton steps that the dense route usually takes.
_NEWTON_STEPS = 4
# Iterations of an accelerated run on a matrix of which nothing is known.
_BLIND_ITERATIONS = 22
# Iterations after factorising, each of which soft locking leaves about half of a block.
_FACTORISED_ITERATIONS = 15
# The trace ratio's vectors have different shifts, which need about this many factors.
_FACTORS = 3
# Passes over the rows that take a single-precision answer to the default tolerance.
PENCIL_PASSES, _RATIO_PASSES = 2.5, 2
# Iterations on the corrected matrix between a trace ratio's passes.
_MENDING_ITERATIONS = 5
# A reduction must leave less than this share of the unknowns.
_REDUCED_SHARE = 0.9
# Copies of the rows that it holds, should it need QR.
_REDUCTION_COPIES = 3


def likely_iterations(outline: Outline) -> float:
    if outline.stiff is None or outline.stiff.rows is None:
        return _BLIND_ITERATIONS
    return prices.likely_iterations(outline.correlation, outline.pencil)


def products(outline: Outline, width: int) -> float:
    """One pass of all the operators."""
    thin = prices.dense_pass(outline.size, sum(outline.factor_widths), width)
    return thin + sum(prices.product_price(core, width) for core in outline.cores)


def iteration(outline: Outline, sizes: Sizes, width: int) -> float:
    dimension = (sizes.min_dim + sizes.max_dim) // 2
    return products(outline, width) + prices.subspace_step(outline.size, dimension, sizes.block)


def formed_iteration(outline: Outline, sizes: Sizes) -> float:
    return iteration(outline.formed(), sizes, sizes.block)


def triangular_solves(size: int, width: int) -> float:
    return 2 * prices.matrix_product(size, width)


def forming(outline: Outline) -> float:
    """Of the matrices for an iteration, which pays only where a product is a pass over rows."""
    pending = [core for core in outline.cores if core.kind != "matrix"]
    is_open = pending and all(core.may_form and core.rows for core in pending)
    if not is_open or not _resources.matrices_fit(len(pending) + 2, outline.size):
        return math.inf
    return sum(map(prices.forming_price, pending))


def factorised_run(outline: Outline, sizes: Sizes) -> float:
    """Of the factors of an explicit stiff core, and the iterations after them."""
    size = outline.size
    if not outline.may_precondition or not _resources.matrices_fit(2, size):
        return math.inf
    step = formed_iteration(outline, sizes) + triangular_solves(size, sizes.block)
    factors = (1 if outline.pencil else _FACTORS) * prices.cholesky(size)
    return factors + _FACTORISED_ITERATIONS * step / 2


def may_go_dense(outline: Outline) -> bool:
    return outline.may_form and _resources.matrices_fit(dense_matrices(outline), outline.size)


def dense(outline: Outline) -> float:
    if not may_go_dense(outline):
        return math.inf
    return sum(map(prices.forming_price, outline.cores)) + _dense_solve(outline, outline.size)


def refining(outline: Outline, sizes: Sizes) -> float:
    """Of B's matrix in single precision, and of mending its answer: what replaces `forming`."""
    size, stiff = outline.size, outline.stiff
    if not (outline.may_round and stiff and _resources.matrices_fit(3, size)):
        return math.inf
    if not outline.pencil:
        mending = _MENDING_ITERATIONS * formed_iteration(outline, sizes) + prices.cholesky(size)
        return prices.rough_price(stiff) + _RATIO_PASSES * products(outline, outline.k) + mending
    if not outline.k <= (rank := outline.thin_rank) < size:
        return math.inf
    step = products(outline, rank) + prices.subspace_step(size, rank, rank)
    factor = prices.ROUGH_SHARE * prices.cholesky(size)
    return prices.rough_price(stiff) + factor + PENCIL_PASSES * step


def reduced(outline: Outline) -> float:
    size, small = outline.size, outline.n_spanning + outline.k + 1
    if not (outline.n_spanning and outline.may_form and small < _REDUCED_SHARE * size):
        return math.inf
    if not _resources.fits_in_memory(
        8 * _REDUCTION_COPIES * size * small, _resources.OPTIONAL_SHARE
    ):
        return math.inf
    return prices.span(outline.n_spanning, size, outline.k) + _dense_solve(outline, small)


def direct(outline: Outline) -> float:
    return min(dense(outline), reduced(outline))


def least_with_matrix(outline: Outline) -> float:
    """No route that forms or factorises a matrix costs less, even if memory is no bar."""
    forming = prices.forming_price(outline.stiff) if outline.stiff else 0
    least = max(forming, 4 * prices.READ * outline.size**2)
    if not outline.n_spanning:
        return least
    return min(least, prices.span(outline.n_spanning, outline.size, outline.k))


def _dense_solve(outline: Outline, size: int) -> float:
    k = outline.k
    if outline.is_thin_pencil:
        width = outline.thin_width
        small = prices.leading_eigenpairs(min(width, size), k)
        return prices.cholesky(size) + prices.matrix_product(size, width + k) + small
    steps = 1 if outline.pencil or k == size else _NEWTON_STEPS
    standard_form = 4 * prices.cholesky(size) if outline.has_metric else 0
    return standard_form + steps * prices.leading_eigenpairs(size, 2 * k)


def dense_matrices(outline: Outline) -> int:
    """How many p x p matrices the dense route holds at its peak."""
    return 3 if outline.is_thin_pencil else 8 if outline.has_metric else 6


def require_dense(outline: Outline) -> None:
    _resources.require_memory(
        8 * dense_matrices(outline) * outline.size**2,
        f"The dense route at p={outline.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )

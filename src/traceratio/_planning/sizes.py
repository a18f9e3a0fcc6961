"""The sizes of each method's search space, as far as the caller has left them open."""

from . import prices, work
from .outline import Outline, Sizes

# The basis and its two images are kept below this size where k allows.
_BASIS_BYTES = 1 << 30
# An accelerated space holds between these many blocks, and at least so many vectors.
_FEWEST_BLOCKS, _MOST_BLOCKS, _FEWEST_VECTORS = 5, 24, 32
# The share of an accelerated space that a restart keeps.
_KEPT_SHARE = 0.3


def search_sizes(outline: Outline) -> Sizes:
    by_method = {"subspace": _published, "krylov-schur": _krylov_schur}
    return by_method.get(outline.method, _accelerated)(outline)


def _published(outline: Outline) -> Sizes:
    """The paper's m1 = 2 k, m2 = 5 k and m = 1."""
    k, size = outline.k, outline.size
    sizes = _clipped(outline, max(5 * k, (outline.min_dim or 0) + 3 * k))
    if not outline.is_warm:
        return sizes
    # The probe that follows a warm start needs a place that survives restarts.
    min_dim = min(max(sizes.min_dim, k + 1), size)
    return Sizes(min_dim, min(max(sizes.max_dim, min_dim + 1), size), sizes.block, min(k + 1, size))


def _krylov_schur(outline: Outline) -> Sizes:
    k, block = outline.k, outline.block_size or 1
    return _clipped(outline, max(5 * k, (outline.min_dim or 2 * k) + max(3 * k, 2 * block)))


def _clipped(outline: Outline, default_max_dim: int) -> Sizes:
    k, max_dim = outline.k, min(outline.max_dim or default_max_dim, outline.size)
    min_dim = max(k, min(outline.min_dim or 2 * k, max_dim - 1))
    return Sizes(min_dim, max_dim, max(1, min(outline.block_size or 1, max_dim - min_dim)), k)


def _accelerated(outline: Outline) -> Sizes:
    k, size = outline.k, outline.size
    tracked = k + max(2, k // 8)
    max_dim = outline.max_dim or max(_roomy(outline, tracked), (outline.min_dim or 0) + 3 * tracked)
    max_dim = min(max(max_dim, k + 2), size)  # room for a guard and its correction
    min_dim = outline.min_dim or min(max(tracked, int(max_dim * _KEPT_SHARE)), (max_dim + k) // 2)
    min_dim = max(min(k + 1, size), min(min_dim, max_dim - 1))
    tracked = min(tracked, min_dim)
    block = max(1, min(outline.block_size or tracked, max_dim - min_dim))
    return Sizes(min_dim, max_dim, block, tracked)


def _roomy(outline: Outline, tracked: int) -> int:
    """A larger space saves passes, so it grows until its steps cost a third of one."""
    size, products = outline.size, work.products(outline, tracked)
    if any(core.kind == "opaque" for core in outline.cores):  # it may be very slow
        products = max(products, 4 * prices.subspace_step(size, 12 * tracked, tracked))
    most = min(_MOST_BLOCKS * tracked, size // 4, _BASIS_BYTES // (24 * size))
    dimension = max(_FEWEST_BLOCKS * tracked, min(_FEWEST_VECTORS, most))
    while dimension + tracked <= most:
        if 3 * prices.subspace_step(size, dimension + tracked, tracked) > products:
            break
        dimension += tracked
    return dimension

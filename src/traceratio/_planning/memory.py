"""What each route needs of memory, and whether it is there."""

from .._machine import available_memory
from .outline import Outline

# Requests this small are granted without asking the system.
_SMALL_BYTES = 1 << 26
# A route that nobody asked for may take this share of the memory that is left.
OPTIONAL_SHARE = 0.7
# Further Cholesky factors only save a few iterations, so they get less.
_SPARE_SHARE = 0.5
# Dask adds the blocks' Gram matrices up in a tree, which keeps about this many alive.
_PARTIAL_GRAMS = 16


class InsufficientMemoryError(MemoryError, ValueError):
    """The arguments force a route that cannot fit."""


def fits_in_memory(n_bytes: float, share: float = 1.0) -> bool:
    return n_bytes < _SMALL_BYTES or n_bytes <= share * available_memory()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    if not fits_in_memory(n_bytes):
        raise InsufficientMemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, but only "
            f"{available_memory() / 1e9:,.1f} GB are available. {remedy}"
        )


def matrices_fit(count: int, size: int, share: float = OPTIONAL_SHARE) -> bool:
    return fits_in_memory(8 * count * size**2, share)


def partial_grams_fit(size: int) -> bool:
    return matrices_fit(_PARTIAL_GRAMS, size, _SPARE_SHARE)


def most_factors(size: int) -> int:
    return next((count for count in (5, 3) if matrices_fit(count, size, _SPARE_SHARE)), 1)


def dense_matrices(outline: Outline) -> int:
    """How many p x p matrices the dense route holds at its peak."""
    return 3 if outline.is_thin_pencil else 8 if outline.has_metric else 6


def require_dense(outline: Outline) -> None:
    require_memory(
        8 * dense_matrices(outline) * outline.size**2,
        f"The dense route at p={outline.size:,}",
        "Use method='auto' or method='accelerated', which are matrix-free.",
    )


def require_matrix(size: int) -> None:
    require_memory(
        8 * size**2,
        f"A {size:,} x {size:,} matrix",
        "Stay matrix-free with precompute=False and method='accelerated'.",
    )


def require_search_space(size: int, n_operators: int, max_dim: int) -> None:
    """For the basis, its images, and a dozen projected matrices."""
    require_memory(
        8 * max_dim * (size * (1 + n_operators) + 12 * max_dim),
        f"A search space of {max_dim:,} vectors",
        "Lower max_dim or k.",
    )

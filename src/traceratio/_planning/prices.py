"""The price list. The unit is one flop of a large GEMM.

Prices are counted rather than timed, so that the same call always takes the same route. The
coefficients in each formula are fitted to that one routine.
"""

import math

from .._data.rows import Storage
from .._resources import partial_grams_fit
from .outline import CoreOutline

# Streaming one float64 from memory.
READ = 24.0
# The Python that drives one iteration.
ITERATION = 1.5e7
# What arithmetic in single precision costs of that in double, rounding included.
ROUGH_SHARE = 0.55
# Up to this many columns, our double-precision tiles are as fast.
_ALWAYS_DOUBLE = 256
# Scheduling one Dask block, and sending one number between workers.
_TASK, _TRANSFER = 3e8, 1e3
# Blocks may come from disk or be computed anew, so reading them costs this many times more.
_BLOCK_READS = 4


def pass_price(storage: Storage, width: int) -> float:
    """Of S_W times `width` vectors, from the rows."""
    if storage.kind == "sparse":
        return sparse_pass(storage.n_entries, storage.n_columns, width)
    computing = dense_pass(storage.n_rows, storage.n_columns, width)
    return computing + _scheduling(storage, storage.n_columns * width)


def gram_price(storage: Storage) -> float:
    """Of S_W itself, from the rows."""
    size, n_entries = storage.n_columns, storage.n_entries
    if storage.kind == "sparse":
        return n_entries * (300 + 130 * n_entries / max(storage.n_rows, 1)) + 20 * READ * size**2
    if storage.kind == "blocks" and not partial_grams_fit(size):
        return math.inf
    return n_entries * (2 * READ + size) + 4 * READ * size**2 + _scheduling(storage, size**2)


def row_gram_price(storage: Storage) -> float:
    """Of the inner products of the rows with each other."""
    n_rows, size, n_entries = storage.n_rows, storage.n_columns, storage.n_entries
    if storage.kind == "sparse":
        # Text has common columns, which meet far more often than their density suggests.
        return n_entries * (2e3 + 1e3 * n_entries / size) + 40 * READ * n_rows**2
    fetching = _scheduling(storage, n_entries // storage.n_blocks)
    return n_entries * (6 * READ + n_rows) + fetching


def rough_price(core: CoreOutline) -> float:
    """Of its matrix in single precision; infinite where that saves nothing."""
    if core.has_float32:
        return 0
    rows = core.rows if core.kind == "rows" and core.may_form else None
    if rows is None or rows.kind == "sparse" or rows.is_bytes or core.size <= _ALWAYS_DOUBLE:
        return math.inf
    return gram_price(rows) - (1 - ROUGH_SHARE) * rows.n_entries * rows.n_columns


def dense_pass(n_rows: int, n_columns: int, width: int) -> float:
    return n_rows * n_columns * (READ + 6.5 * width)


def sparse_pass(n_entries: int, n_columns: int, width: int) -> float:
    return n_entries * (100.0 + 15 * width) + 8 * READ * n_columns * width


def cholesky(size: int) -> float:
    return size**3 / 2 + 100.0 * size**2


def leading_eigenpairs(size: int, count: int) -> float:
    return 4.0 * size**3 + size**2 * (4000.0 + 10 * count) + 1e4 * size * count


def subspace_step(size: int, dimension: int, width: int) -> float:
    """One Davidson iteration, apart from its products."""
    tall = size * dimension * (6 * READ + 24.0 * width)
    return ITERATION + tall + 2 * leading_eigenpairs(dimension, width)


def likely_iterations(correlation: float | None, pencil: bool) -> float:
    """Of an accelerated run on rows, before anything is known of its pace."""
    if correlation is None:
        return 12
    doublings = math.log2(correlation)
    return 9 + 2.5 * doublings if pencil else 10 + 4 * doublings


def _scheduling(storage: Storage, result_size: int) -> float:
    if storage.kind != "blocks":
        return 0
    reading = _BLOCK_READS * READ * storage.n_entries
    return reading + storage.n_blocks * (_TASK + _TRANSFER * result_size)

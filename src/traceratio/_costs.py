"""The price list behind every choice of route. The unit is one flop of a large GEMM.

Prices are counted rather than timed, so that the same call always takes the same route.
"""

# Streaming one float64 from memory.
READ = 24.0
# The Python that drives one iteration.
ITERATION = 1.5e7


def dense_pass(n_rows: int, n_columns: int, width: int) -> float:
    return n_rows * n_columns * (READ + 6.5 * width)


def dense_gram(n_rows: int, n_columns: int) -> float:
    return n_rows * n_columns * (2 * READ + n_columns) + 4 * READ * n_columns**2


def sparse_pass(n_entries: int, n_columns: int, width: int) -> float:
    return n_entries * (100.0 + 15 * width) + 8 * READ * n_columns * width


def sparse_gram(n_entries: int, n_rows: int, n_columns: int) -> float:
    return n_entries * (300 + 130 * n_entries / max(n_rows, 1)) + 20 * READ * n_columns**2


def matrix_product(size: int, width: int) -> float:
    return size**2 * (READ + 2.5 * width)


def cholesky(size: int) -> float:
    return size**3 / 2 + 100.0 * size**2


def leading_eigenpairs(size: int, count: int) -> float:
    return 4.0 * size**3 + size**2 * (4000.0 + 10 * count) + 1e4 * size * count


def tall_qr(n_rows: int, n_columns: int) -> float:
    return n_rows * n_columns * (500 + 4.0 * n_columns)


def subspace_step(size: int, dimension: int, width: int) -> float:
    """One Davidson iteration, apart from its products."""
    tall = size * dimension * (6 * READ + 24.0 * width)
    return ITERATION + tall + 2 * leading_eigenpairs(dimension, width)

"""A low-rank approximation to a scatter matrix, from a sample of its rows.

Nystrom's approximation to S, for test vectors T, is (S T) (T'S T)^-1 (S T)'. It never exceeds S.
Here S is the scatter of the sampled rows at unit variances, and T holds some of those rows.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from .._linalg import Array
from .._linalg.factorisations import JITTER
from .._runtime import threads
from .operator import FLOAT32_SHARE, rows_flops
from .row_scatter import RowScatter

# A sketch of rank r samples `_ROWS_PER_RANK` * r rows, and r is at most `_MOST_RANK`.
_ROWS_PER_RANK, _MOST_RANK = 14, 400
# The share of a column's variance that a sketch reports as missed is at least this.
_LEAST_MISSED = 0.03


def sketch(S: RowScatter, variances: Array) -> tuple[Array, Array]:
    """Returns L with L L' near S, and an estimate of the share of each variance that L L' misses.

    `variances` are positive, and scale the sampled rows. Each share is at least `_LEAST_MISSED`.
    """
    spread, rank = np.sqrt(variances), _rank(S)
    draws = (S.sample(rank, draw) for draw in range(_ROWS_PER_RANK))
    factor, missed = _nystrom(
        np.multiply(rows, 1 / spread, out=np.empty(rows.shape, np.float32)) for rows in draws
    )
    return np.multiply(factor, spread[:, None], out=factor), missed


def sketch_flops(S: RowScatter) -> float:
    """Returns the cost of `sketch`, or infinity if S has too few rows or columns for rank 1."""
    rank = _rank(S)
    return FLOAT32_SHARE * rows_flops(_ROWS_PER_RANK * rank * S.size, rank) if rank else math.inf


def _rank(S: RowScatter) -> int:
    """Returns the rank of a sketch, which draws on a third of the rows at the most."""
    return min(_MOST_RANK, S.size // 4, S.n_rows() // (3 * _ROWS_PER_RANK))


def _nystrom(draws: Iterator[Array]) -> tuple[Array, Array]:
    """Returns Nystrom's factor L for S, the mean of Y'Y over the draws Y, and diag(S - L L').

    That diagonal is raised to at least `_LEAST_MISSED`. The first draw's rows are the test vectors.
    Float32 is enough, and twice as fast.
    """
    seeds = next(draws)
    rank, size = seeds.shape
    image, gram, variances = np.zeros((size, rank), np.float32, "F"), np.zeros((rank, rank)), 0
    count = 0
    for rows in itertools.chain([seeds], draws):
        with threads.blas_pool(size):
            scores = blas.sgemm(1, rows.T, seeds.T, trans_a=True)
            image = blas.sgemm(1, rows.T, scores, 1, image, overwrite_c=True)
            gram += blas.dsyrk(1, scores, trans=True)
        variances += np.einsum("ij,ij->j", rows, rows)
        count += 1
    gram += (JITTER * gram.trace() or 1) * np.eye(rank)
    with threads.blas_pool(size):
        factor = blas.dtrsm(count**-0.5, scipy.linalg.cholesky(gram), image, side=1)
    missed = variances / count - np.einsum("jr,jr->j", factor, factor)
    return factor, missed.clip(_LEAST_MISSED)

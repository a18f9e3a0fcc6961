"""Dense linear algebra that is called from Python. Here are the norms and the rounding levels."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from .._core.products import symmetric
from .._runtime import threads

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
EPS32 = float(np.finfo(np.float32).eps)
TINY = 1e-300
"""Stands in for zero where we divide or take a logarithm."""
WIDE_VARIANCE_RATIO = 1e7
"""Beyond this ratio of variances, rounding in the large features hides the small ones."""
SLAB_ENTRIES = 1 << 22
"""How many entries of a large matrix are copied out at a time."""

# SciPy's BLAS may count the entries of a vector in 32 bits.
_LONGEST_VECTOR = 1 << 30


def frobenius(matrix: Array) -> float:
    """Returns the Frobenius norm, without overflow or underflow in the squares."""
    entries = matrix.ravel("K")
    starts = range(0, len(entries), _LONGEST_VECTOR)
    return math.hypot(*(blas.dnrm2(entries[first : first + _LONGEST_VECTOR]) for first in starts))


def inner_products(columns: Array) -> Array:
    """Returns the Gram matrix of the columns, exactly symmetric."""
    return symmetric.inner_products(columns, threads.count())


def standardising_units(variances: Array) -> Array:
    """Returns the factors that give the columns unit variance, with zero for a constant one."""
    return 1 / np.sqrt(np.where(variances > 0, variances, np.inf))


def rank_cut(size: int) -> float:
    """Returns the level of rounding in the pivots or eigenvalues of a matrix with unit diagonal."""
    return 8 * (size + 16) * EPS

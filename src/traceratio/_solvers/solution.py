"""A candidate solution, and its evaluation on the problem."""

import math
from typing import NamedTuple

import numpy as np

from .. import _threads
from .._core.canonical import canonical_form
from .._linalg import Array
from .._operators.user_input import not_finite
from .accuracy import Accuracy
from .problem import Problem
from .result import Status


class Solution(NamedTuple):
    """In terms of sign * A."""

    vectors: Array
    rho: float
    eigenvalues: Array
    residual_norm: float
    eigengap: float = math.inf
    accuracy: Accuracy = Accuracy(0, 0, 0, 0, 0)
    status: Status = Status.CONVERGED

    def unconverged(self, reason: Status | None) -> "Solution":
        return self._replace(status=reason or Status.STAGNATED)

    def in_place_of(self, other: "Solution") -> "Solution":
        """With what was learnt of the other, which solves an equivalent problem."""
        return self._replace(eigengap=other.eigengap, accuracy=other.accuracy, status=other.status)


def longest_column(vectors: Array) -> float:
    return math.sqrt(np.einsum("jk,jk->k", vectors, vectors).max())


def evaluate(problem: Problem, V: Array, images: list[Array]) -> Solution:
    """The ratio, canonical vectors and true residual of the subspace V."""
    V, AV, BV, *CV = map(np.asfortranarray, (V, *images))
    if problem.pencil:
        form = canonical_form(V, AV, None, BV, _threads.count())
    else:
        form = canonical_form(V, AV, BV, CV[0] if CV else V, _threads.count())
    if form is None:
        finite = [np.isfinite(image).all() for image in images]
        raise not_finite(problem.names[np.argmin(finite)])
    return Solution(*form)

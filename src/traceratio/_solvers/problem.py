"""The problem as the solvers see it, and the evaluation of a candidate solution."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _threads
from .._core.canonical import canonical_form
from .._operators.base import Operator
from .._operators.wrapping import not_finite
from .._typing import Array
from .result import Status


@dataclass(frozen=True)
class Problem:
    """Maximise the trace ratio of (sign * A, B) in the metric C, or with `pencil`, Fisher's."""

    A: Operator
    B: Operator
    k: int
    C: Operator | None = None
    pencil: bool = False
    sign: int = 1

    @property
    def size(self) -> int:
        return self.A.size

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (self.A, self.B) if self.C is None else (self.A, self.B, self.C)

    @property
    def names(self) -> tuple[str, ...]:
        return ("A", "B", "metric")[: len(self.operators)]

    @property
    def has_metric(self) -> bool:
        """Whether the vectors are normalised by an operator."""
        return self.pencil or self.C is not None

    @property
    def is_explicit(self) -> bool:
        return all(operator.is_explicit for operator in self.operators)

    @property
    def may_form(self) -> bool:
        return all(operator.may_form for operator in self.operators)

    @property
    def stiff(self) -> Operator:
        """The operator whose wide spectrum slows an iteration."""
        return self.B if self.sign > 0 else self.A

    @cached_property
    def longest(self) -> float:
        """How long a normalised vector may be, as far as the diagonal of the metric shows."""
        diagonal = self.operators[-1].diagonal() if self.has_metric else None
        return 0.0 if diagonal is None else 1 / math.sqrt(diagonal.min())

    def pass_cost(self, width: int) -> float:
        """The price of `images`, as in `_costs`."""
        return sum(operator.cost(width) for operator in self.operators)

    def form_cost(self) -> float:
        return sum(operator.form_cost() for operator in self.operators)

    def formed(self) -> "Problem":
        """With explicit matrices behind all operators."""
        C = None if self.C is None else self.C.formed()
        return dataclasses.replace(self, A=self.A.formed(), B=self.B.formed(), C=C)

    def images(self, block: Array) -> list[Array]:
        images = [operator.apply(block) for operator in self.operators]
        if self.sign < 0:
            np.negative(images[0], out=images[0])
        return images

    def ceiling(self, rho: float) -> float:
        """An upper bound on eigenvalue k + 1, where the rank of A gives one."""
        known = self.sign > 0 and self.A.is_low_rank and self.A.factor_rank <= self.k
        if not known or not self.B.semidefinite or rho < 0:
            return math.inf
        return 0 if self.has_metric else -rho * self.B.floor


@dataclass
class Solution:
    """In terms of sign * A."""

    vectors: Array
    rho: float
    eigenvalues: Array
    residual_norm: float
    eigengap: float = math.inf
    resolution: float = 0
    """Gaps below this are numerically zero."""
    status: Status = Status.CONVERGED

    @property
    def stretch(self) -> float:
        """The length of the longest vector."""
        return float(np.linalg.norm(self.vectors, axis=0).max())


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

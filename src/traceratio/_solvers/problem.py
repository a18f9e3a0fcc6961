"""The problem as the solvers see it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from .._caching import cached_property
from .._linalg import Array
from .._operators.operator import Operator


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
    def stiff(self) -> Operator:
        """The operator whose wide spectrum slows an iteration."""
        return self.B if self.sign > 0 else self.A

    @cached_property
    def longest(self) -> float:
        """How long a normalised vector may be, as far as the diagonal of the metric shows."""
        diagonal = self.operators[-1].diagonal() if self.has_metric else None
        return 0.0 if diagonal is None else 1 / math.sqrt(diagonal.min())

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

"""The problem that a solver is asked to solve."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._linalg import Array
from .._linalg.factorisations import orthonormal_basis
from .._operators.operator import Operator
from .._runtime.caching import cached_property
from .._runtime.threads import matmul

Criterion = Literal["fisher", "trace_ratio"]


@dataclass(frozen=True)
class Problem:
    """Maximise tr(V' sign A V) / tr(V'BV) over p x k matrices V with V'CV = I.

    If `criterion` is "fisher", find the k leading eigenpairs of (sign A, B) instead. The columns of
    `orthogonal_to` may have any rank, and V is kept orthogonal to them.
    """

    A: Operator
    B: Operator
    k: int
    C: Operator | None = None
    criterion: Criterion = "trace_ratio"
    sign: int = 1
    orthogonal_to: Array | None = None
    singular_advice: str = ""
    """What an error recommends for a singular B that is the user's own."""
    inversion: float = 0.0
    """If positive, the rough size of the wanted eigenvalues, when some others lie far below."""
    n_finite: int | None = None
    """The number of finite eigenvalues, if B is singular and no infinite one ranks above them."""

    @property
    def is_fisher(self) -> bool:
        return self.criterion == "fisher"

    @property
    def size(self) -> int:
        """The order p of A and B. `dimension` allows for excluded directions."""
        return self.A.size

    @cached_property
    def excluded(self) -> Array | None:
        """An orthonormal basis of `orthogonal_to`, or None if that excludes nothing."""
        basis = None if self.orthogonal_to is None else orthonormal_basis(self.orthogonal_to)
        return basis if basis is not None and basis.size else None

    @cached_property
    def is_free(self) -> Array:
        """Which features lie mostly outside the excluded directions."""
        Y = self.excluded
        return np.ones(self.size, bool) if Y is None else np.einsum("jc,jc->j", Y, Y) < 0.49

    @property
    def dimension(self) -> int:
        """The dimension of the space in which V may lie."""
        return self.size if self.excluded is None else self.size - self.excluded.shape[1]

    @property
    def operators(self) -> tuple[Operator, ...]:
        """A and B, and then the metric C if there is one."""
        return (self.A, self.B) if self.C is None else (self.A, self.B, self.C)

    @property
    def names(self) -> tuple[str, ...]:
        """What messages call each of the `operators`."""
        return ("A", "B", "metric")[: len(self.operators)]

    @property
    def has_metric(self) -> bool:
        """Whether the vectors are normalised by an operator, which is then the last one."""
        return self.is_fisher or self.C is not None

    @property
    def is_explicit(self) -> bool:
        """Whether every operator is held as arrays, so that there is nothing to form."""
        return all(operator.is_explicit for operator in self.operators)

    @property
    def low_rank_factor(self) -> Array | None:
        """The factor H if A = H H' has low rank, as S_B does, and we maximise; otherwise None."""
        return self.A.factor if self.A.is_low_rank and self.sign > 0 else None

    @property
    def is_low_rank_pencil(self) -> bool:
        """Whether it is Fisher's maximum with A = H H', and H has at least k columns.

        The k eigenvectors then lie in the span of B^-1 H.
        """
        H = self.low_rank_factor
        return self.is_fisher and H is not None and self.k <= H.shape[1]

    @property
    def to_precondition(self) -> Operator:
        """The operator whose wide spectrum slows an iteration."""
        return self.B if self.sign > 0 else self.A

    @cached_property
    def max_vector_norm(self) -> float:
        """An estimate of the largest norm of a vector with v'Mv = 1: 1 / sqrt(min diag M).

        M is the metric, or B for Fisher's problem. Only positive entries of `is_free` features
        count. The estimate is 0 if there is no M, or if its diagonal is unknown.
        """
        diagonal = self.operators[-1].diagonal() if self.has_metric else None
        if diagonal is None:
            return 0.0
        if self.inversion and (numerators := self.A.diagonal()) is not None:
            # A feature whose own ratio lies far below the wanted ones cannot hide a better vector.
            diagonal = diagonal + (-self.sign * numerators).clip(0) / self.inversion
        return 1 / math.sqrt(diagonal.min(initial=math.inf, where=self.is_free & (diagonal > 0)))

    def with_operators(self, operators: Iterable[Operator], Y: Array | None) -> "Problem":
        """Returns this kind of problem with other operators, and other directions to exclude."""
        A, B, *C = operators
        return dataclasses.replace(self, A=A, B=B, C=C[0] if C else None, orthogonal_to=Y)

    def formed(self) -> "Problem":
        """Returns the same problem with explicit matrices behind all operators."""
        return self.with_operators((M.formed() for M in self.operators), self.orthogonal_to)

    def images(self, block: Array) -> list[Array]:
        """Returns sign A, B and any C times the block, less their excluded parts."""
        images = [operator.apply(block) for operator in self.operators]
        if self.sign < 0:
            np.negative(images[0], out=images[0])
        return images if self.excluded is None else [self.project(image) for image in images]

    def project(self, block: Array) -> Array:
        """Returns the block less its part along the excluded directions."""
        Q = self.excluded
        return block if Q is None else block - matmul(Q, matmul(Q.T, block))

    def next_eigenvalue_bound(self, rho: float) -> float:
        """Returns an upper bound on eigenvalue k + 1, or infinity if none is known.

        It is -infinity if only k eigenvalues are finite. It is finite if we maximise, A = H H' has
        rank at most k, B is known to be semidefinite, and rho >= 0.
        """
        if self.k == self.n_finite:
            return -math.inf
        is_known = self.low_rank_factor is not None and self.A.factor_rank <= self.k
        if not is_known or not self.B.semidefinite or rho < 0:
            return math.inf
        return 0 if self.has_metric else -rho * self.B.min_shift

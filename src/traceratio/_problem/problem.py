"""The problem that a solver is asked to solve."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse

from .._linalg import Array
from .._linalg.factorisations import orthonormal_basis
from .._operators.operator import Operator, SymmetricMatrix, rows_flops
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

    @property
    def is_fisher(self) -> bool:
        return self.criterion == "fisher"

    @property
    def size(self) -> int:
        """The order p of A and B. `dimension` allows for excluded directions."""
        return self.A.size

    @property
    def excluded(self) -> Array | None:
        """An orthonormal basis of `orthogonal_to`, or None if that excludes nothing."""
        return None if self.orthogonal_to is None or not self._basis.size else self._basis

    @cached_property
    def _basis(self) -> Array:
        """An orthonormal basis of `orthogonal_to`, which may have no columns."""
        assert self.orthogonal_to is not None
        return orthonormal_basis(self.orthogonal_to)

    @property
    def dimension(self) -> int:
        """The dimension of the space in which V may lie."""
        return self.size if self.excluded is None else self.size - self.excluded.shape[1]

    @property
    def operators(self) -> tuple[Operator, ...]:
        """A and B, and then the metric C if there is one."""
        return (self.A, self.B) if self.C is None else (self.A, self.B, self.C)

    @property
    def unshifted(self) -> list[SymmetricMatrix]:
        """The p x p parts of the operators that have one."""
        return [op.unshifted for op in self.operators if op.unshifted is not None]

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
    def may_form(self) -> bool:
        """Whether every operator allows its p x p matrix to be formed."""
        return all(S.may_form for S in self.unshifted)

    @property
    def low_rank_factor(self) -> Array | None:
        """The H of a maximum with A = H H', such as S_B, or else None."""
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
        """How long a normalised vector may be, as far as the diagonal of the metric shows."""
        diagonal = self.operators[-1].diagonal() if self.has_metric else None
        if diagonal is None:
            return 0.0
        if self.excluded is not None:
            is_free = np.square(self.excluded).sum(axis=1) < 0.5
            diagonal = diagonal[is_free & (diagonal > 0)]
        return 1 / math.sqrt(diagonal.min(initial=math.inf))

    @cached_property
    def sparse_matrices(self) -> list[Any]:
        """The operators in CSR form if all are sparse matrices, or else an empty list."""
        matrices = [operator.as_sparse() for operator in self.operators]
        return [] if any(matrix is None for matrix in matrices) else matrices

    def shifted_sparse(self, theta: float, rho: float) -> Any:
        """Returns theta N - sign A + rho B as a new CSR matrix, if there are `sparse_matrices`.

        N is the metric or the identity. For Fisher's problem, N is B and rho is 0.
        """
        A, B, *_ = matrices = self.sparse_matrices
        N = matrices[-1] if self.has_metric else scipy.sparse.eye_array(self.size, format="csr")
        rest = theta * N + rho * B if rho else theta * N
        return rest - A if self.sign > 0 else rest + A

    def formed(self) -> "Problem":
        """Returns the same problem with explicit matrices behind all operators."""
        C = None if self.C is None else self.C.formed()
        return dataclasses.replace(self, A=self.A.formed(), B=self.B.formed(), C=C)

    def images(self, block: Array) -> list[Array]:
        """Returns sign A, B and any C times the block, less their excluded parts."""
        images = [operator.apply(block) for operator in self.operators]
        if self.sign < 0:
            np.negative(images[0], out=images[0])
        return images if self.excluded is None else [self.project(image) for image in images]

    def product_flops(self, width: int) -> float:
        """Returns the cost of `images` for a block of this width."""
        entries = sum(op.factor.size for op in self.operators if op.factor is not None)
        return rows_flops(entries, width) + sum(S.product_flops(width) for S in self.unshifted)

    def project(self, block: Array) -> Array:
        """Returns the block less its part along the excluded directions."""
        Q = self.excluded
        return block if Q is None else block - matmul(Q, matmul(Q.T, block))

    def next_eigenvalue_bound(self, rho: float) -> float:
        """Returns an upper bound on eigenvalue k + 1, which is finite if A has rank k or less."""
        is_known = self.low_rank_factor is not None and self.A.factor_rank <= self.k
        if not is_known or not self.B.semidefinite or rho < 0:
            return math.inf
        return 0 if self.has_metric else -rho * self.B.min_shift

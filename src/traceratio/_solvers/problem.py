"""The problem as the solvers see it, and the evaluation of a candidate solution."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._operators.base import Operator
from .._operators.wrapping import not_finite
from .._threads import matmul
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


def evaluate(problem: Problem, V: Array, images: list[Array]) -> Solution:
    """The ratio, canonical vectors and true residual of the subspace V."""
    projections = [matmul(V.T, image) for image in images]
    for name, projection in zip(problem.names, projections, strict=True):
        if not math.isfinite(projection.sum()):
            raise not_finite(name)
    if problem.pencil:
        rho, shifted, quotient = 0.0, images[0], projections[0]
    else:
        rho = float(projections[0].trace() / projections[1].trace())
        shifted, quotient = images[0] - rho * images[1], projections[0] - rho * projections[1]
    normaliser = images[-1] if problem.has_metric else V
    gram = projections[-1] if problem.has_metric else matmul(V.T, V)
    values, rotation, info = lapack.dsygv(quotient, gram)
    if info:
        raise np.linalg.LinAlgError(
            f"LAPACK's dsygv failed with info={info}: {problem.names[-1]} is too close to "
            "singular. Regularise it with alpha or shrinkage."
        )
    values, rotation = values[::-1].copy(), rotation[:, ::-1]
    residual = matmul(shifted, rotation) - matmul(normaliser, rotation * values)
    return Solution(with_canonical_signs(matmul(V, rotation)), rho, values, spectral_norm(residual))


def with_canonical_signs(vectors: Array) -> Array:
    """Makes the largest entry of each positive; the first, where several are nearly as large."""
    sizes = np.abs(vectors)
    leading = (sizes >= 0.9999 * sizes.max(axis=0)).argmax(axis=0)
    return vectors * np.copysign(1, vectors[leading, np.arange(vectors.shape[1])])


def spectral_norm(block: Array) -> float:
    unit = float(np.abs(block).max())
    if unit == 0:
        return 0.0
    block = block / unit
    values, _, info = lapack.dsyev(matmul(block.T, block), compute_v=False)
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's dsyev failed with info={info}.")
    return unit * math.sqrt(values[-1])

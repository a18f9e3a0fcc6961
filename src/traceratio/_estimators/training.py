"""Solves for the components of one set of training rows, at any amount of regularisation."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _machine
from .._core.canonical import fix_signs
from .._operators.base import Operator
from .._operators.within import WithinCore, between_operator
from .._planning import prices
from .._solvers.options import Options
from .._solvers.problem import Problem
from .._solvers.result import Result
from .._solvers.routes import solve
from .._threads import matmul
from .._typing import Array
from .span import Span, without_null_part

# Up to this many features, finding where the data vary costs less than a solve that strays.
_EAGER_SPAN = 2000
# A component strays if its variance is below this share of what its features' variances suggest.
_STRAY = 1e-10
# The tolerance along a path of amounts.
_ROUGH_RTOL = 1e-4


@dataclass(frozen=True)
class Request:
    """An estimator's parameters, checked."""

    pencil: bool
    n_components: int | None
    shrinkage: float | str | None
    alpha: float | None
    priors: Any
    options: Options


@dataclass(frozen=True)
class Components:
    """V, with its V'S_W V as `spread`. The rule's covariance is scale * spread + shifted."""

    vectors: Array
    spread: Array
    scale: float
    shifted: Array
    result: Result
    unique: bool
    strays: bool


class Training:
    """`n_components` is a wish: no more are found than there are directions that vary."""

    def __init__(
        self, core: WithinCore, request: Request, n_components: int, n_solves: int = 1
    ) -> None:
        self.core, self.pencil, self.options = core, request.pencil, request.options
        self.eases_rule = not request.pencil and request.alpha is None
        self.between = between_operator(core.statistics)
        self.varying = core.statistics.total_variances > 0
        self.n_rows = int(core.statistics.counts.sum())
        self.k = min(n_components, int(self.varying.sum()), self.n_rows - 1)
        if not self.k:
            raise ValueError("Every feature of X is constant, so there is nothing to fit.")
        self.span: Span | None = None
        self._previous: Array | None = None
        iterations = prices.likely_iterations(core.correlation, self.pencil) * math.sqrt(n_solves)
        passing = prices.product_price(core.outline(), self.k + 2)
        step = prices.subspace_step(core.size, 5 * self.k, self.k)
        self._rows_are_cheap = core.may_form and self._rows_cost() < 4 * iterations * (
            passing + step
        )
        if not self._rows_are_cheap and self._matrix_cost() < iterations * passing:
            core.settle()

    def solve(self, amount: float, target: float | Array, rough: bool = False) -> Components:
        """For B = (1 - amount) S_W + amount diag(target). Rough solves start from the last."""
        scale, shift = 1 - float(amount), float(amount) * target
        if self.span is None and self._needs_span(shift):
            self._find_span()
        components = self._solve(scale, shift, rough)
        if components.strays and self.span is None and self._find_span():
            components = self._solve(scale, shift, rough)
        if self.eases_rule and 0 < amount < 1:
            # Choosing orthonormal directions takes far more shrinkage than estimating a k x k
            # covariance does. The rule keeps only as much as the ratio p / n calls for.
            odds = self.core.size / self.core.statistics.effective_count
            share = min(1, odds * scale / amount)
            total = scale + share * amount
            shifted = components.shifted * (share / total)
            return dataclasses.replace(components, scale=scale / total, shifted=shifted)
        return components

    def _needs_span(self, shift: float | Array) -> bool:
        if not np.any(shift):
            return True  # B is singular outside it
        if self.pencil:
            return False
        small = self.core.is_settled and self.core.size <= _EAGER_SPAN
        return small or self._rows_are_cheap or isinstance(shift, np.ndarray)

    def _find_span(self) -> bool:
        by_rows, by_matrix = self._rows_cost(), self._matrix_cost()
        if min(by_rows, by_matrix) == math.inf:
            return False
        find = Span.of_rows if by_rows < by_matrix + 4 * self.core.size**3 else Span.of_matrix
        self.span = find(self.core, self.between, self.varying)
        self.k, self._previous = min(self.k, self.span.within.size), None
        return True

    def _solve(self, scale: float, shift: float | Array, rough: bool) -> Components:
        span, options = self.span, self.options
        if span is None:
            A, B = self.between, self._penalised(scale, shift)
        else:
            A, B = span.between, span.regularised(scale, shift)
        if rough:
            options = dataclasses.replace(
                options, rtol=_ROUGH_RTOL, rough=True, progress=False, v0=self._previous
            )
        result, unique = solve(Problem(A, B, self.k, pencil=self.pencil), options)
        self._previous = result.vectors
        if span is None:
            vectors = np.asfortranarray(np.where(self.varying[:, None], result.vectors, 0))
            if self.core.is_formed:
                self.core.settle()  # the solver found it worth forming
            within = matmul(vectors.T, self.core.apply(vectors))
        else:
            vectors = span.lift(result.vectors)
            within = matmul(result.vectors.T, span.within.apply(result.vectors))
        unsigned = vectors.copy()
        fix_signs(vectors)
        signs = np.sign(np.einsum("jk,jk->k", vectors, unsigned))
        within *= signs * signs[:, None]
        shifted = matmul(vectors.T, np.reshape(shift, (-1, 1)) * vectors)
        strays = span is None and self._strays(vectors, within)
        if self.pencil and span is None and not strays and isinstance(shift, np.ndarray):
            vectors = self._shortest(vectors)
        result = dataclasses.replace(result, vectors=vectors)
        return Components(vectors, within, scale, shifted, result, unique, strays)

    def _penalised(self, scale: float, shift: float | Array) -> Operator:
        """B, made so large on the constant columns that they cannot be chosen."""
        if not self.varying.all():
            variances = self.core.statistics.total_variances
            penalty = np.max(shift) + (variances.max() if self.pencil else variances.sum())
            shift = np.where(self.varying, shift, penalty)
        return Operator(self.core.simplest(), scale, shift)

    def _strays(self, vectors: Array, within: Array) -> bool:
        """Tied components may share a stray direction, so their principal axes are tried too."""
        assert self.between.factor is not None
        standardised = np.sqrt(self.core.statistics.within_variances)[:, None] * vectors
        suggested = matmul(standardised.T, standardised)
        scale = 1 / np.sqrt(np.where(suggested.diagonal() > 0, suggested.diagonal(), 1))
        axes = scale[:, None] * np.linalg.eigh(within * scale * scale[:, None])[1]
        axes = np.hstack([np.eye(len(axes)), axes])
        between = np.square(matmul(matmul(self.between.factor.T, vectors), axes)).sum(axis=0)
        found, expected = (np.sum(axes * matmul(M, axes), axis=0) for M in (within, suggested))
        return bool((np.abs(found) + between <= _STRAY * expected).any())

    def _shortest(self, vectors: Array) -> Array:
        """Fisher's vectors without the part that shrinking toward a diagonal adds to no score.

        With fewer rows than columns that part stays: new rows do vary there, and it is what
        makes the predictions independent of the features' units.
        """
        if self.core.is_settled and self.n_rows > self.varying.sum():
            assert self.between.factor is not None
            return without_null_part(vectors, self.core, self.between.factor, self.varying)
        return vectors

    def _rows_cost(self) -> float:
        size, n_rows = self.core.size, self.core.n_rows()
        if not 0 < n_rows <= self.varying.sum():
            return math.inf
        fits = _machine.fits_in_memory(48 * size * n_rows, 0.7)
        return 3 * prices.tall_qr(size, n_rows) + 8.0 * n_rows**3 if fits else math.inf

    def _matrix_cost(self) -> float:
        size = self.core.size
        if not self.core.is_settled and not (
            self.core.may_form and _machine.fits_in_memory(40 * size**2, 0.7)
        ):
            return math.inf
        return prices.forming_price(self.core.outline()) + prices.cholesky(size)

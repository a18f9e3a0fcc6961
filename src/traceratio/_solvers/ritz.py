"""What a search space holds: its sizes, its Ritz pairs, and the directions that expand it."""

import math
from typing import NamedTuple

from .._core.subspace.space import Basis
from .._linalg import Array
from .._problem.iterate import ROUNDING, Tolerance, at_zero_optimum, tolerance_of
from .._problem.options import Options
from .._problem.problem import Problem


class Sizes(NamedTuple):
    """The sizes of a search space. The first three are the paper's m1, m2 and m."""

    min_dim: int
    max_dim: int
    block: int
    tracked: int
    """The Ritz vectors whose residuals are followed: the k wanted, then the guards."""
    measured: int
    """How many of those residuals an iteration computes. The others keep their last norms."""


class Directions(NamedTuple):
    """New directions: the `columns` of a block, or its first columns times `mixing`.

    With `divisors` (d, s, t), direction j is also divided by max(d + s[j], 0) + t[j]. The core does
    all this while it orthogonalises, which spares a copy.
    """

    block: Array
    columns: Array | None = None
    mixing: Array | None = None
    divisors: tuple[Array, Array, Array] | None = None

    @property
    def width(self) -> int:
        if self.columns is not None:
            return len(self.columns)
        return (self.block if self.mixing is None else self.mixing).shape[1]


class RitzPairs(NamedTuple):
    """What an extraction found. The k wanted pairs come first, then the guards."""

    k: int
    rho: float
    theta: Array
    objective: float
    """What never decreases: rho, or the sum of the pencil's eigenvalues."""
    gap: float
    lengths: Array
    """The lengths of the vectors, which are 1 unless there is a metric."""
    longest: float
    """The largest of the first k `lengths`."""
    measured: Array
    """The columns of `residuals` that are up to date."""
    residuals: Array
    """A view that the next expansion overwrites."""
    residual_norms: Array
    residual_norm: float
    """The spectral norm of the first k residuals, or an estimate unless all were measured."""
    denominator: float
    """tr(V'BV), or 1 for a pencil."""
    traded_denominator: float
    """`denominator` with Ritz vector k + 1 in place of vector k."""
    tolerance: Tolerance
    is_exact: bool
    """Whether the search space is the whole space."""

    @property
    def has_guard(self) -> bool:
        """Whether the residual of Ritz pair k + 1 is known."""
        return len(self.residual_norms) > self.k


def ritz_pairs(basis: Basis, measured: Array, problem: Problem, options: Options) -> RitzPairs:
    """Returns the Ritz pairs just extracted, with their residuals and their tolerance."""
    projected, k, norms = basis.ritz, problem.k, basis.operator_norms.tolist()
    theta, lengths = projected.values, basis.lengths.copy()
    longest = float(lengths[:k].max()) if problem.has_metric else 1.0
    residual_norms, residual_norm = basis.residual_norms[: len(theta)].copy(), basis.residual_norm
    if len(measured) < basis.n_tracked:
        residual_norm = max(residual_norm, residual_norms[:k].max())
    denominator = traded = 1.0
    if not problem.is_fisher:
        denominator = projected.denominator
        traded = denominator - projected.weakest_denominator + projected.guard_denominator
    scales = projected.numerator_norm, projected.denominator_norm, projected.rho
    tolerance = tolerance_of(problem, options, norms, longest, *scales)
    if projected.numerator_norm <= ROUNDING * norms[0] * longest**2 * math.sqrt(k):
        tolerance = at_zero_optimum(tolerance, options)
    gap = math.inf if k == problem.dimension else math.nan
    return RitzPairs(
        k=k,
        rho=projected.rho,
        theta=theta,
        objective=float(theta[:k].sum()) if problem.is_fisher else projected.rho,
        gap=max(float(theta[k - 1] - theta[k]), 0.0) if len(theta) > k else gap,
        lengths=lengths,
        longest=longest,
        measured=measured,
        residuals=basis.residuals,
        residual_norms=residual_norms,
        residual_norm=residual_norm,
        denominator=denominator,
        traded_denominator=traded,
        tolerance=tolerance,
        is_exact=basis.size == problem.dimension,
    )

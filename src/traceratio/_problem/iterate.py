"""A candidate solution, its evaluation on the problem, and the tolerance that it must meet."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.subspace.canonical import canonical_form
from .._linalg import EPS, Array
from .._operators.user_input import not_finite
from .._runtime import threads
from .options import Options
from .problem import Problem
from .status import Checkpoint, Status

DEFAULT_RTOL = 1e-8
# The rounding errors in a product or a residual, relative to the norms of the operators.
ROUNDING = 8 * EPS
# The default tolerance is relaxed to the rounding level only if the relative rounding error in
# V'BV is at most this.
HARMLESS_SHARE = 1e-4
# An answer whose relative error from rounding may exceed this is not trusted.
MEANINGLESS_SHARE = 0.02
# Eigenvalues that differ by less than this share of the solution's scale count as equal.
_TIED_SHARE = 1e-9


class Tolerance(NamedTuple):
    """What the options ask of a residual, and what rounding allows."""

    requested: float
    """The residual norm asked for."""
    rounding_level: float
    """The residual norm below which rounding may stop all progress."""
    acceptable: float
    """The residual norm that counts as converged once progress has stopped."""
    resolution: float
    """Eigenvalues closer than this are numerically equal."""
    leeway: float
    """The growth of `acceptable` per unit of rounding error in rho."""
    scale: float
    """The size of V'AV and rho V'BV, to which `rtol` refers."""

    def admits(self, residual_norm: float, noise_in_rho: float = 0) -> bool:
        """Whether this residual norm counts as converged, once progress has stopped."""
        return residual_norm <= self.acceptable + self.leeway * abs(noise_in_rho)


def tolerance_of(
    problem: Problem,
    options: Options,
    norms: Sequence[float],
    longest: float,
    numerator: float,
    denominator: float = 1.0,
    rho: float = 0.0,
) -> Tolerance:
    """Returns the tolerance for an iterate V whose longest column has the norm `longest`.

    `norms` are those of `problem.operators`, and `numerator` and `denominator` those of V'AV and
    V'BV. The tolerance is relative to V'AV and rho V'BV, not to A and B: the optimum often lies
    where B is many orders of magnitude below its norm.
    """
    if problem.is_fisher:
        scale, denominator = numerator, 1.0
        magnitude = norms[0] + (scale + problem.inversion) * norms[1]
    else:
        scale = numerator + abs(rho) * denominator
        magnitude = norms[0] + abs(rho) * norms[1]
        if problem.C is not None:
            magnitude += scale * norms[2]
    rtol = DEFAULT_RTOL if options.rtol is None else options.rtol
    requested = max(options.atol, rtol * scale / max(longest, problem.max_vector_norm))
    rounding_level = ROUNDING * magnitude * longest
    is_harmless = ROUNDING * norms[1] * longest**2 <= HARMLESS_SHARE * denominator
    is_harmless |= problem.inversion > 0  # where long vectors lie, B's entries are small too
    resolution = max(_TIED_SHARE * scale, rounding_level * longest if is_harmless else 0)
    if problem.inversion:
        # A vector is long where huge entries of A cancel, and their errors reach the other rows.
        rounding_level *= max(longest, 1)
    acceptable, leeway = requested, 0.0
    if options.rtol is None and is_harmless:
        acceptable, leeway = max(requested, rounding_level), norms[1] * longest
    return Tolerance(requested, rounding_level, acceptable, resolution, leeway, scale)


class Iterate(NamedTuple):
    """An answer in terms of sign * A."""

    vectors: Array
    rho: float
    eigenvalues: Array
    residual_norm: float
    eigengap: float = math.inf
    tolerance: Tolerance = Tolerance(0, 0, 0, 0, 0, 0)
    status: Status = Status.CONVERGED
    checkpoint: Checkpoint | None = None
    n_excluded: int = 0

    def unconverged(self, reason: Status | None) -> "Iterate":
        """Returns this answer with `reason` as its status, or else as stagnated."""
        return self._replace(status=reason or Status.STAGNATED)

    def in_place_of(self, other: "Iterate") -> "Iterate":
        """Returns this answer with the eigengap, tolerance, status and other records of `other`.

        `other` solves an equivalent problem. The vectors, rho, eigenvalues and residual are kept.
        """
        return other._replace(
            vectors=self.vectors,
            rho=self.rho,
            eigenvalues=self.eigenvalues,
            residual_norm=self.residual_norm,
        )


def at_zero_optimum(tolerance: Tolerance, options: Options) -> Tolerance:
    """Returns the tolerance for an iteration whose eigenvalues are all rounding errors.

    No relative tolerance can then be met, so the default asks for the level of rounding. Even that
    may be out of reach in a null space of many dimensions. A residual r moves a Ritz value by only
    r^2, so extraction cannot tell apart vectors whose residuals are below the root of that level.
    """
    level = tolerance.rounding_level
    blurred = level / math.sqrt(ROUNDING)
    if options.rtol is not None or tolerance.acceptable < level:
        return tolerance._replace(rounding_level=blurred)
    requested = max(tolerance.requested, level)
    return Tolerance(requested, blurred, max(requested, blurred), *tolerance[3:])


def longest_column(vectors: Array) -> float:
    """Returns the largest norm of a column."""
    return math.sqrt(np.einsum("jk,jk->k", vectors, vectors).max())


def evaluate(problem: Problem, V: Array, images: list[Array]) -> Iterate:
    """Returns the iterate for the span of V: its rho, Ritz pairs and true residual norm.

    `images` is `problem.images(V)`. NaN or infinity in them raises.
    """
    V, AV, BV, *CV = map(np.asfortranarray, (V, *images))
    if problem.is_fisher:
        form = canonical_form(V, AV, None, BV, threads.count())
    else:
        form = canonical_form(V, AV, BV, CV[0] if CV else V, threads.count())
    if form is None:
        finite = [np.isfinite(image).all() for image in images]
        raise not_finite(problem.names[np.argmin(finite)])
    return Iterate(*form)

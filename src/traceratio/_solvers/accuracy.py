"""What the tolerances ask of an iterate, and what rounding allows."""

from collections.abc import Sequence
from typing import NamedTuple

from .._linalg import EPS
from .options import Options
from .problem import Problem

DEFAULT_RTOL = 1e-8
# Rounding errors in a residual, in units of eps times the norms of the operators.
_ROUNDING = 8 * EPS
# The default tolerance gives way to rounding only while B's errors are below this share of V'BV.
_HARMLESS = 1e-4


class Accuracy(NamedTuple):
    target: float
    """The residual norm asked for."""
    floor: float
    """The residual norm below which rounding may stop all progress."""
    acceptable: float
    """The residual norm that counts as converged once progress has stopped."""
    resolution: float
    """Eigenvalues closer than this are numerically equal."""
    leeway: float
    """What a rounding error in rho adds to `acceptable`, for each unit of it."""

    def admits(self, residual_norm: float, noise_in_rho: float = 0) -> bool:
        return residual_norm <= self.acceptable + self.leeway * abs(noise_in_rho)


def accuracy_of(
    problem: Problem,
    options: Options,
    norms: Sequence[float],
    stretch: float,
    numerator: float,
    denominator: float = 1.0,
    rho: float = 0.0,
) -> Accuracy:
    """From the norms of the operators, the longest vector's length, and those of V'AV and V'BV.

    The tolerance is relative to V'AV and rho V'BV, not to A and B: the optimum often lies where
    B is many orders of magnitude below its norm.
    """
    if problem.pencil:
        scale, denominator = numerator, 1.0
        magnitude = norms[0] + scale * norms[1]
    else:
        scale = numerator + abs(rho) * denominator
        magnitude = norms[0] + abs(rho) * norms[1]
        if problem.C is not None:
            magnitude += scale * norms[2]
    rtol = DEFAULT_RTOL if options.rtol is None else options.rtol
    target = max(options.atol, rtol * scale / max(stretch, problem.longest))
    floor = _ROUNDING * magnitude * stretch
    harmless = _ROUNDING * norms[1] * stretch**2 <= _HARMLESS * denominator
    resolution = max(1e-9 * scale, floor * stretch if harmless else 0)
    if options.rtol is None and harmless:
        return Accuracy(target, floor, max(target, floor), resolution, norms[1] * stretch)
    return Accuracy(target, floor, target, resolution, 0)

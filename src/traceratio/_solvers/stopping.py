"""When a Davidson iteration may stop, and what it must show first."""

import math

from .._problem.iterate import Iterate
from .._problem.monitor import Monitor
from .ritz import RitzPairs
from .search_space import SearchSpace

# A guard has settled when its residual is at most this share of its distance to eigenvalue k.
GUARD_SHARE = 0.2
# How often fresh products may contradict the cached ones before the run gives up.
_MOST_REBUILDS = 3
# An iteration is idle unless its residual falls below `_RESIDUAL_FALL` times the best so far, or
# its objective or Ritz value rises by the share `_VALUE_RISE`.
_RESIDUAL_FALL, _VALUE_RISE = 0.7, 1e-3
# After this many idle iterations, a residual at the level of rounding is accepted.
IDLE_TO_ACCEPT = 4
# The least idle iterations that mean stagnation: `IDLE_AT_FLOOR` if the residual is within a factor
# `_FLOOR_FACTOR` of the level of rounding, and `_IDLE_ABOVE_FLOOR` otherwise.
IDLE_AT_FLOOR, _FLOOR_FACTOR, _IDLE_ABOVE_FLOOR = 30, 10, 1000


class ConvergenceTest:
    """Line 6 of Algorithm 2. Its small residual shows a stationary point; a maximum takes more.

    In a start with a random part, any better direction is present from the outset and the
    iteration only amplifies it. So it is enough that the next Ritz pair, the guard, settles below
    the k wanted. If A has rank k or less, a bound on eigenvalue k + 1 may show it sooner.
    """

    def __init__(self, space: SearchSpace, monitor: Monitor, is_guarded: bool) -> None:
        self._space, self._problem, self._monitor = space, space.problem, monitor
        self.is_guarded = is_guarded
        self.n_iter, self._rebuilds = 0, 0
        self.forget_progress()

    @property
    def is_stationary(self) -> bool:
        """Whether the residual is within the tolerance, or has stalled at the level of rounding."""
        ritz = self._space.ritz
        stalled = self._wanted.idle >= IDLE_TO_ACCEPT or ritz.is_exact
        return ritz.residual_norm <= (
            ritz.tolerance.acceptable if stalled else ritz.tolerance.requested
        )

    @property
    def is_proved(self) -> bool:
        """Whether no better direction can exist: the space is whole, or A's rank rules it out.

        Until the residual is small, this ignores the error in Ritz value k.
        """
        ritz = self._space.ritz
        margin = ritz.residual_norm * ritz.longest if self.is_stationary else 0
        bound = self._problem.next_eigenvalue_bound(ritz.rho)
        return ritz.is_exact or bool(ritz.theta[ritz.k - 1] - margin > bound)

    @property
    def has_converged(self) -> bool:
        """Whether the iterate is stationary and, as far as the method can tell, the maximum."""
        ritz = self._space.ritz
        if not self.is_stationary:
            return False
        if not self.is_guarded or self.is_proved:
            return True
        return ritz.has_guard and bool(ritz.residual_norms[ritz.k] <= self._guard_target(ritz))

    def forget_progress(self) -> None:
        """Starts the counts of idle iterations afresh."""
        self._wanted, self._guard = _Trend(), _Trend()

    def check(self) -> Iterate | None:
        """Records the iteration, and returns the solution if the run is over."""
        space, ritz = self._space, self._space.ritz
        self._note_progress(ritz)
        reason = self._monitor.record(ritz.objective, ritz.residual_norm, ritz.tolerance.requested)
        if self.has_converged:
            solution = space.solution()
            if ritz.tolerance.admits(solution.residual_norm, solution.rho - ritz.rho):
                return solution
            self._rebuilds += 1
            if reason is None and self._rebuilds <= _MOST_REBUILDS:
                space.rebuild(space.sizes)
                return None
            return solution.unconverged(reason)
        if reason or self._has_stagnated(ritz):
            return space.solution().unconverged(reason)
        return None

    def _guard_target(self, ritz: RitzPairs) -> float:
        """Returns the residual norm at which the guard has settled, or has itself converged."""
        problem, tolerance = self._problem, ritz.tolerance
        # In a metric, a long vector leaves only a small trace in the residual of a short one.
        length = ritz.lengths[ritz.k]
        longest = max(length, ritz.longest, problem.max_vector_norm)
        settled = GUARD_SHARE * ritz.gap * length / longest**2
        # Trading the last vector for the guard may shrink the denominator, and a small gain in
        # the eigenvalue would then be a large one in rho.
        converged = tolerance.requested * length / longest
        converged *= min(1, ritz.traded_denominator / ritz.denominator)
        if self._guard.idle >= IDLE_TO_ACCEPT:
            converged = max(converged, min(tolerance.rounding_level, tolerance.acceptable))
        return float(max(settled, converged))

    def _note_progress(self, ritz: RitzPairs) -> None:
        """Counts the iteration, and updates the trends of the wanted pairs and of the guard."""
        self.n_iter += 1
        self._wanted.note(ritz.residual_norm, ritz.objective)
        if ritz.has_guard:
            self._guard.note(ritz.residual_norms[ritz.k], ritz.theta[ritz.k])

    def _has_stagnated(self, ritz: RitzPairs) -> bool:
        """Whether the run has been idle for too long, or has no direction left to add."""
        if ritz.is_exact:
            return True
        trend = self._guard if self.is_stationary else self._wanted
        if trend.residual <= _FLOOR_FACTOR * ritz.tolerance.rounding_level:
            return trend.idle > max(IDLE_AT_FLOOR, self.n_iter // 4)
        return trend.idle > max(_IDLE_ABOVE_FLOOR, self.n_iter // 2)


class _Trend:
    """Counts the iterations since a residual last fell, or its value last rose, markedly."""

    def __init__(self) -> None:
        self.best_residual, self.best_value, self.idle = math.inf, -math.inf, 0
        self.residual = math.inf

    def note(self, residual: float, value: float) -> None:
        """Counts an iteration as idle, or resets the count if it made progress."""
        self.residual = residual
        self.idle += 1
        has_risen = value > self.best_value + _VALUE_RISE * abs(value)
        if has_risen or residual < _RESIDUAL_FALL * self.best_residual:
            self.best_residual, self.idle = residual, 0
            self.best_value = max(self.best_value, value)

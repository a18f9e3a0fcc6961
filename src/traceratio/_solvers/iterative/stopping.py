"""When a Davidson iteration may stop, and what it must show first."""

import math

from ..._linalg import EPS, TINY
from ..iterate import Iterate
from ..monitor import Monitor
from ..problem import Options
from .search_space import DRIFT_SHARE, RitzPairs, SearchSpace

# A guard has settled when its residual is at most this share of its distance to eigenvalue k.
GUARD_SHARE = 0.2
# A probe overlooks a better direction with about this probability.
_PROBE_RISK = 1e-3
# How often fresh products may contradict the cached ones before the run gives up.
_MOST_REBUILDS = 3
# An iteration is idle unless its residual falls to this share, or its value rises by this one.
_RESIDUAL_FALL, _VALUE_RISE = 0.7, 1e-3
# After this many idle iterations, a residual at the level of rounding is accepted.
_IDLE_TO_ACCEPT = 4
# After this many the run has stagnated: if within this factor of that level, and otherwise.
_IDLE_AT_FLOOR, _FLOOR_FACTOR, _IDLE_ABOVE_FLOOR = 30, 10, 1000


class ConvergenceTest:
    """Line 6 of Algorithm 2. Its small residual shows a stationary point; a maximum takes more.

    From a random start, a better direction is present from the outset and the iteration only
    amplifies it, so it is enough that the next Ritz pair, the guard, settles below the k wanted.
    A warm start may lack that direction altogether. Then, once it has converged, all but the k
    vectors are dropped, and a random probe takes the place of the guard.
    """

    def __init__(
        self,
        space: SearchSpace,
        options: Options,
        monitor: Monitor,
        is_guarded: bool,
        needs_probe: bool,
    ) -> None:
        self._space, self._problem, self._monitor = space, space.problem, monitor
        self._is_guarded, self.needs_probe = is_guarded and not options.loose, needs_probe
        self._has_users_preconditioner = options.preconditioner not in (None, "auto")
        self.n_iter, self._rebuilds = 0, 0
        self.probe_steps: int | None = None
        self._probed_objective = 0.0
        self._wanted, self._guard = _Trend(), _Trend()

    @property
    def wants_probe(self) -> bool:
        return self.needs_probe and self.probe_steps is None and self.is_stationary

    @property
    def is_stationary(self) -> bool:
        ritz = self._space.ritz
        stalled = self._wanted.idle >= _IDLE_TO_ACCEPT or ritz.is_exact
        return ritz.residual_norm <= (
            ritz.tolerance.acceptable if stalled else ritz.tolerance.requested
        )

    def start_probe(self) -> None:
        self.probe_steps, self._probed_objective = 0, self._space.ritz.objective
        self._guard = _Trend()

    def check(self) -> Iterate | None:
        """Records the iteration, and returns the solution if the run is over."""
        space, ritz = self._space, self._space.ritz
        self._note_progress(ritz)
        reason = self._monitor.record(ritz.objective, ritz.residual_norm, ritz.tolerance.requested)
        if self.is_stationary and self._is_maximal(ritz):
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

    def excess(self) -> float:
        """Returns the factor by which the residual that holds up the run has still to fall."""
        ritz = self._space.ritz
        residual, target = ritz.residual_norm, ritz.tolerance.requested
        if self.is_stationary and ritz.has_guard:
            residual, target = ritz.residual_norms[ritz.k], self._guard_target(ritz)
        return float(residual / max(target, DRIFT_SHARE * ritz.tolerance.rounding_level, TINY))

    def _is_maximal(self, ritz: RitzPairs) -> bool:
        if ritz.is_exact or not (self._is_guarded or self.needs_probe):
            return True
        margin = ritz.residual_norm * ritz.longest
        if ritz.theta[ritz.k - 1] - margin > self._problem.next_eigenvalue_bound(ritz.rho):
            return True
        if not ritz.has_guard or (self.needs_probe and not self.probe_steps):
            return False
        return bool(ritz.residual_norms[ritz.k] <= self._guard_target(ritz))

    def _guard_target(self, ritz: RitzPairs) -> float:
        problem, tolerance, share = self._problem, ritz.tolerance, GUARD_SHARE
        if self.probe_steps is not None:
            share = min(share, self._amplification(ritz) * _PROBE_RISK / math.sqrt(problem.size))
        # In a metric, a long vector leaves only a small trace in the residual of a short one.
        length = ritz.lengths[ritz.k]
        longest = max(length, ritz.longest, problem.max_vector_norm)
        settled = share * ritz.gap * length / longest**2
        # Trading the last vector for the guard may shrink the denominator, and a small gain in
        # the eigenvalue would then be a large one in rho.
        converged = tolerance.requested * length / longest
        converged *= min(1, ritz.traded_denominator / ritz.denominator)
        if self._guard.idle >= _IDLE_TO_ACCEPT:
            converged = max(converged, min(tolerance.rounding_level, tolerance.acceptable))
        return float(max(settled, converged))

    def _amplification(self, ritz: RitzPairs) -> float:
        """Returns Chebyshev's estimate of how far the probe has favoured a better direction."""
        if self._problem.has_metric or self._has_users_preconditioner:
            return 1
        steps = max((self.probe_steps or 0) - 1, 0)
        return math.cosh(min(steps * math.acosh(1 + ritz.gap / (ritz.norm + TINY)), -math.log(EPS)))

    def _note_progress(self, ritz: RitzPairs) -> None:
        self.n_iter += 1
        if self.probe_steps is not None:
            self.probe_steps += 1
            gain = (ritz.objective - self._probed_objective) * ritz.denominator
            if gain > max(ritz.tolerance.acceptable * ritz.longest, ritz.tolerance.resolution):
                # It has found something, and there may be more.
                self.probe_steps, self._wanted = None, _Trend()
        self._wanted.note(ritz.residual_norm, ritz.objective)
        if ritz.has_guard:
            self._guard.note(ritz.residual_norms[ritz.k], ritz.theta[ritz.k])

    def _has_stagnated(self, ritz: RitzPairs) -> bool:
        if ritz.is_exact or self.wants_probe:
            return ritz.is_exact
        trend = self._guard if self.is_stationary else self._wanted
        if trend.residual <= _FLOOR_FACTOR * ritz.tolerance.rounding_level:
            return trend.idle > max(_IDLE_AT_FLOOR, self.n_iter // 4)
        return trend.idle > max(_IDLE_ABOVE_FLOOR, self.n_iter // 2)


class _Trend:
    """Counts the iterations since a residual last fell, or its value last rose, markedly."""

    def __init__(self) -> None:
        self.best_residual, self.best_value, self.idle = math.inf, -math.inf, 0
        self.residual = math.inf

    def note(self, residual: float, value: float) -> None:
        self.residual = residual
        self.idle += 1
        has_risen = value > self.best_value + _VALUE_RISE * abs(value)
        if has_risen or residual < _RESIDUAL_FALL * self.best_residual:
            self.best_residual, self.idle = residual, 0
            self.best_value = max(self.best_value, value)

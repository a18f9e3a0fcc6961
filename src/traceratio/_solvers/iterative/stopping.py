"""When a Davidson iteration may stop, and what it must prove first."""

import math

from ..monitor import Monitor
from ..options import Options
from ..solution import Solution
from .search import RitzPairs, Search

# A guard has settled when its residual is at most this share of its distance to eigenvalue k.
GUARD_SHARE = 0.2
# A probe overlooks a better direction with about this probability.
_PROBE_RISK = 1e-3
# How often fresh products may contradict the cached ones before the run gives up.
_REBUILDS = 3
# Idle iterations after which a residual at the level of rounding is accepted.
_PATIENCE = 4


class Judge:
    """A small residual shows a stationary point; the maximum takes more evidence.

    From a random start, a better direction is present from the outset and the iteration only
    amplifies it, so it is enough that the next Ritz pair, the guard, settles below the k wanted.
    A warm start may lack that direction altogether. Then, once it has converged, all but the k
    vectors are dropped, and a random probe takes the place of the guard.
    """

    def __init__(self, search: Search, options: Options, monitor: Monitor, guarded: bool) -> None:
        self._search, self._problem, self._monitor = search, search.problem, monitor
        self._guarded = guarded and not options.loose
        self._has_users_preconditioner = options.preconditioner not in (None, "auto")
        self.needs_probe = options.v0 is not None and not options.loose
        self.n_iter, self._rebuilds = 0, 0
        self.probe_steps: int | None = None
        self._probed_objective = 0.0
        self._wanted, self._guard = _Trend(), _Trend()

    @property
    def wants_probe(self) -> bool:
        return self.needs_probe and self.probe_steps is None and self.is_stationary

    @property
    def is_stationary(self) -> bool:
        ritz = self._search.ritz
        stalled = self._wanted.idle >= _PATIENCE or ritz.is_exact
        return ritz.residual_norm <= (ritz.accuracy.acceptable if stalled else ritz.accuracy.target)

    def start_probe(self) -> None:
        self.probe_steps, self._probed_objective = 0, self._search.ritz.objective
        self._guard = _Trend()

    def verdict(self) -> Solution | None:
        """The solution, if the run is over."""
        search, ritz = self._search, self._search.ritz
        self._note_progress(ritz)
        reason = self._monitor.record(ritz.objective, ritz.residual_norm, ritz.accuracy.target)
        if self.is_stationary and self._is_maximal(ritz):
            solution = search.solution()
            if ritz.accuracy.admits(solution.residual_norm, solution.rho - ritz.rho):
                return solution
            self._rebuilds += 1
            if reason is None and self._rebuilds <= _REBUILDS:
                search.rebuild(search.sizes)
                return None
            return solution.unconverged(reason)
        if reason or self._has_stagnated(ritz):
            return search.solution().unconverged(reason)
        return None

    def shortfall(self) -> float:
        """The factor by which the residual that holds up the run has still to fall."""
        ritz = self._search.ritz
        residual, target = ritz.residual_norm, ritz.accuracy.target
        if self.is_stationary and ritz.has_guard:
            residual, target = ritz.residual_norms[ritz.k], self._guard_target(ritz)
        return float(residual / max(target, 1e-3 * ritz.accuracy.floor, 1e-300))

    def _is_maximal(self, ritz: RitzPairs) -> bool:
        if ritz.is_exact or not (self._guarded or self.needs_probe):
            return True
        margin = ritz.residual_norm * ritz.stretch
        if ritz.theta[ritz.k - 1] - margin > self._problem.ceiling(ritz.rho):
            return True
        if not ritz.has_guard or (self.needs_probe and not self.probe_steps):
            return False
        return bool(ritz.residual_norms[ritz.k] <= self._guard_target(ritz))

    def _guard_target(self, ritz: RitzPairs) -> float:
        problem, accuracy, share = self._problem, ritz.accuracy, GUARD_SHARE
        if self.probe_steps is not None:
            share = min(share, self._amplification(ritz) * _PROBE_RISK / math.sqrt(problem.size))
        # In a metric, a long vector leaves only a faint trace in the residual of a short one.
        length = ritz.lengths[ritz.k]
        longest = max(length, ritz.stretch, problem.longest)
        settled = share * ritz.gap * length / longest**2
        # Trading the last vector for the guard may shrink the denominator, and a small gain in
        # the eigenvalue would then be a large one in rho.
        converged = accuracy.target * length / longest
        converged *= min(1, ritz.traded_denominator / ritz.denominator)
        if self._guard.idle >= _PATIENCE:
            converged = max(converged, min(accuracy.floor, accuracy.acceptable))
        return float(max(settled, converged))

    def _amplification(self, ritz: RitzPairs) -> float:
        """Chebyshev's estimate of how the probe's steps have favoured a better direction."""
        if self._problem.has_metric or self._has_users_preconditioner:
            return 1
        steps = max((self.probe_steps or 0) - 1, 0)
        return math.cosh(min(steps * math.acosh(1 + ritz.gap / (ritz.norm + 1e-300)), 50))

    def _note_progress(self, ritz: RitzPairs) -> None:
        self.n_iter += 1
        if self.probe_steps is not None:
            self.probe_steps += 1
            gain = (ritz.objective - self._probed_objective) * ritz.denominator
            if gain > max(ritz.accuracy.acceptable * ritz.stretch, ritz.accuracy.resolution):
                # It has found something, and there may be more.
                self.probe_steps, self._wanted = None, _Trend()
        self._wanted.note(ritz.residual_norm, ritz.objective)
        if ritz.has_guard:
            self._guard.note(ritz.residual_norms[ritz.k], ritz.theta[ritz.k])

    def _has_stagnated(self, ritz: RitzPairs) -> bool:
        if ritz.is_exact or self.wants_probe:
            return ritz.is_exact
        trend = self._guard if self.is_stationary else self._wanted
        at_floor = trend.residual <= 10 * ritz.accuracy.floor
        return trend.idle > (max(30, self.n_iter // 4) if at_floor else max(1000, self.n_iter // 2))


class _Trend:
    """Counts the iterations since a residual last fell, or its value last rose, markedly."""

    def __init__(self) -> None:
        self.best_residual, self.best_value, self.idle = math.inf, -math.inf, 0
        self.residual = math.inf

    def note(self, residual: float, value: float) -> None:
        self.residual = residual
        self.idle += 1
        if residual < 0.7 * self.best_residual or value > self.best_value + 1e-3 * abs(value):
            self.best_residual, self.idle = residual, 0
            self.best_value = max(self.best_value, value)

"""When a Davidson iteration may stop, and what it must prove first."""

import math

from .problem import Solution
from .result import Status
from .search import Search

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

    def __init__(self, search: Search, guarded: bool) -> None:
        self.search = search
        trusting = search.options.rough
        self.needs_probe = search.options.v0 is not None and not trusting
        self.guarded = guarded and not trusting
        self.probe_steps: int | None = None
        self._probed_objective = 0.0
        self._wanted, self._guard = _Trend(), _Trend()
        self._rebuilds = 0

    @property
    def wants_probe(self) -> bool:
        return self.needs_probe and self.probe_steps is None and self.is_stationary

    @property
    def is_stationary(self) -> bool:
        accuracy, residual = self.search.accuracy, self.search.space.residual_norm
        stalled = self._wanted.idle >= _PATIENCE or self._spans_everything
        return residual <= (accuracy.acceptable if stalled else accuracy.target)

    def start_probe(self) -> None:
        self.probe_steps, self._probed_objective = 0, self.search.objective
        self._guard = _Trend()

    def verdict(self) -> Solution | None:
        """The solution, if the run is over."""
        search = self.search
        self._note_progress()
        reason = search.monitor.record(
            search.objective, search.space.residual_norm, search.accuracy.target
        )
        if self.is_stationary and self._is_maximal():
            solution = search.solution()
            if search.accuracy.admits(solution.residual_norm, solution.rho - search.space.ritz.rho):
                return solution
            self._rebuilds += 1
            if reason is None and self._rebuilds <= _REBUILDS:
                search.rebuild()
                return None
            solution.status = reason or Status.STAGNATED
            return solution
        if reason is None and self._has_stagnated():
            reason = Status.STAGNATED
        if reason is None:
            return None
        solution = search.solution()
        solution.status = reason
        return solution

    def shortfall(self) -> float:
        """The factor by which the residual that holds up the run has still to fall."""
        search = self.search
        residual, target = search.space.residual_norm, search.accuracy.target
        if self.is_stationary and search.space.n_residuals > search.k:
            residual, target = search.space.residual_norms[search.k], self._guard_target()
        return float(residual / max(target, 1e-3 * search.accuracy.floor, 1e-300))

    @property
    def _spans_everything(self) -> bool:
        return self.search.space.size == self.search.problem.size

    def _is_maximal(self) -> bool:
        search, k = self.search, self.search.k
        if self._spans_everything or not (self.guarded or self.needs_probe):
            return True
        margin = search.space.residual_norm * search.stretch
        if search.theta[k - 1] - margin > search.problem.ceiling(search.space.ritz.rho):
            return True
        if search.space.n_residuals <= k or (self.needs_probe and not self.probe_steps):
            return False
        return bool(search.space.residual_norms[k] <= self._guard_target())

    def _guard_target(self) -> float:
        search, ritz, accuracy = self.search, self.search.space.ritz, self.search.accuracy
        share = GUARD_SHARE
        if self.probe_steps is not None:
            share = min(share, self._amplification() * _PROBE_RISK / math.sqrt(search.problem.size))
        # In a metric, a long vector leaves only a faint trace in the residual of a short one.
        length = search.lengths[search.k]
        longest = max(length, search.stretch, search.problem.longest)
        settled = share * search.gap * length / longest**2
        converged = accuracy.target * length / longest
        if not search.problem.pencil:
            # Trading the last vector for the guard may shrink the denominator, and a small
            # gain in the eigenvalue would then be a large one in rho.
            traded = ritz.denominator - ritz.weakest_denominator + ritz.guard_denominator
            converged *= min(1, traded / ritz.denominator)
        if self._guard.idle >= _PATIENCE:
            converged = max(converged, min(accuracy.floor, accuracy.acceptable))
        return float(max(settled, converged))

    def _amplification(self) -> float:
        """Chebyshev's estimate of how the probe's steps have favoured a better direction."""
        search = self.search
        if search.problem.has_metric or search.options.preconditioner not in (None, "auto"):
            return 1
        norms = search.space.operator_norms
        width = 2 * (norms[0] + abs(search.space.ritz.rho) * norms[1]) + 1e-300
        steps = max((self.probe_steps or 0) - 1, 0)
        return math.cosh(min(steps * math.acosh(1 + 2 * search.gap / width), 50))

    def _note_progress(self) -> None:
        search, k = self.search, self.search.k
        if self.probe_steps is not None:
            self.probe_steps += 1
            weight = 1 if search.problem.pencil else search.space.ritz.denominator
            gain = (search.objective - self._probed_objective) * weight
            accuracy = search.accuracy
            if gain > max(accuracy.acceptable * search.stretch, accuracy.resolution):
                # It has found something, and there may be more.
                self.probe_steps, self._wanted = None, _Trend()
        self._wanted.note(search.space.residual_norm, search.objective)
        if search.space.n_residuals > k:
            self._guard.note(search.space.residual_norms[k], search.theta[k])

    def _has_stagnated(self) -> bool:
        search, n_iter = self.search, len(self.search.monitor.history)
        if self._spans_everything:
            return True
        if self.wants_probe:
            return False
        trend = self._guard if self.is_stationary else self._wanted
        at_floor = trend.residual <= 10 * search.accuracy.floor
        return trend.idle > (max(30, n_iter // 4) if at_floor else max(1000, n_iter // 2))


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

"""Side-by-side timing on a noisy machine, on top of pytest-benchmark."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

# Long enough for the idle threads of the last BLAS call to stop spinning.
REST_SECONDS = 0.2


@dataclass
class Race:
    """Times each entrant in turn, round after round, and keeps each one's best."""

    benchmark: Any
    seconds: dict[str, float] = field(default_factory=dict)
    answers: dict[str, Any] = field(default_factory=dict)

    def run(self, entrants: dict[str, Callable[[], Any]], rounds: int, repeats: int = 1) -> None:
        """pytest-benchmark's own statistics are those of the last entrant, which is ours."""
        *others, (name, ours) = entrants.items()

        def before_each_round() -> None:
            for other in others:
                time.sleep(REST_SECONDS)
                self._time(*other, repeats)
            time.sleep(REST_SECONDS)

        self.benchmark.pedantic(
            lambda: self._time(name, ours, repeats), setup=before_each_round, rounds=rounds
        )
        self.report(seconds={key: float(f"{value:.3g}") for key, value in self.seconds.items()})

    def ratio(self, numerator: str, denominator: str) -> float:
        return round(self.seconds[numerator] / self.seconds[denominator], 2)

    def fastest(self, names: Any) -> str:
        return min(names, key=self.seconds.__getitem__)

    def report(self, **figures: Any) -> None:
        self.benchmark.extra_info.update(figures)

    def _time(self, name: str, job: Callable[[], Any], repeats: int) -> None:
        for _ in range(repeats):
            start = time.perf_counter()
            self.answers[name] = job()
            elapsed = time.perf_counter() - start
            self.seconds[name] = min(elapsed, self.seconds.get(name, elapsed))


def peak_megabytes(job: Callable[[], Any]) -> float:
    """The most that NumPy holds at once during the job, beyond what it held before."""
    tracemalloc.start()
    try:
        job()
        return round(tracemalloc.get_traced_memory()[1] / 1e6, 1)
    finally:
        tracemalloc.stop()

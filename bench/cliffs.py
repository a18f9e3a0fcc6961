"""Fits seeded random problems, and compares each default route with the best forced one.

python bench/cliffs.py [number of problems] [first seed]
"""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import datasets
import traceratio as tr
from traceratio._fitting.reduction import route as fit_route

CALLS: dict[str, Callable[..., Any]] = {
    "FisherLDA(shrinkage=0.1)": lambda **route: tr.FisherLDA(shrinkage=0.1, **route),
    "FisherLDA()": tr.FisherLDA,
    "TraceRatioLDA(shrinkage=0.5)": lambda **route: tr.TraceRatioLDA(shrinkage=0.5, **route),
    "TraceRatioLDA()": tr.TraceRatioLDA,
}
MOST_ENTRIES = 2e6
# A forced Gram matrix larger than this, or a longer run, takes seconds and never wins here.
LARGEST_GRAM, MOST_ITERATIONS = 1500, 40


def problem(seed: int) -> tuple[Any, np.ndarray, str]:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> int:
        return int(low * (high / low) ** rng.random())

    is_sparse, p = rng.random() < 0.35, between(4, 20_000)
    per_row = between(1, min(p / 2, 200))
    n = between(30, min(MOST_ENTRIES / (10 * per_row if is_sparse else p), 100_000))
    n_classes = between(2, min(n / 4, 60))
    if is_sparse:
        X, y = datasets.sparse_counts(n, p, per_row, n_classes, seed)
    else:
        X, y = datasets.correlated(n, p, n_classes, rng.choice([0, 0.3, 0.7]), seed)
    spread = rng.choice([0, 0.5, 2])
    X = X * np.exp(spread * rng.standard_normal(p))
    kind = f"{per_row} a row" if is_sparse else "dense"
    return X.tocsr() if is_sparse else X, y, f"{n} x {p}, {n_classes} classes, {kind}, {spread=}"


def seconds(make: Callable[..., Any], X: Any, y: np.ndarray, **route: Any) -> float:
    """The best of up to five, or infinity for a run that does not converge."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.15:
        start = time.perf_counter()
        if not make(**route).fit(X, y).result_.converged:
            return np.inf
        times.append(time.perf_counter() - start)
    return min(times)


def routes(make: Callable[..., Any], X: Any, y: np.ndarray) -> dict[str, float]:
    times = {"auto": seconds(make, X, y)}
    with contextlib.suppress(ValueError):
        times["matrix-free"] = seconds(make, X, y, precompute=False, max_iter=MOST_ITERATIONS)
    if X.shape[1] <= LARGEST_GRAM:
        times["columns"] = seconds(make, X, y, precompute=True)
    if X.shape[0] <= min(X.shape[1], LARGEST_GRAM):
        with mock.patch.object(fit_route, "_is_worth_forming", return_value=True):
            times["smaller side"] = seconds(make, X, y)
    return times


def main(count: int = 300, first: int = 0) -> None:
    warnings.simplefilter("ignore")
    ratios = []
    for seed in range(first, first + count):
        X, y, description = problem(seed)
        name = list(CALLS)[seed % len(CALLS)]
        times = routes(CALLS[name], X, y)
        best = min(times, key=times.__getitem__)
        ratios.append(times["auto"] / times[best])
        if not ratios[-1] <= 2:
            against = f"{times['auto']:.3g} s, {ratios[-1]:.1f} times {best}"
            print(f"seed {seed}: {name}, {description}: {against}", flush=True)
    median, tail, worst = np.quantile(ratios, [0.5, 0.95, 1], method="higher")
    print(f"over the best route: median {median:.2f}, 95% {tail:.2f}, worst {worst:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

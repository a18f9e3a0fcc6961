"""One iteration where products are nearly free, in units of one read of the basis and its images.

It uses only public names, so it also times an earlier release.
"""

import time
import warnings

import numpy as np
import pytest
import scipy.sparse

import traceratio as tr
from timing import Race

SIZE, N_ITER = 200_000, 60
RUNS = {
    "Algorithm 2, one vector": {"k": 9, "method": "subspace", "min_dim": 18, "max_dim": 45},
    "accelerated, eight vectors": {
        "k": 6,
        "method": "accelerated",
        "preconditioner": None,
        "min_dim": 16,
        "max_dim": 48,
    },
}


@pytest.mark.parametrize("name", RUNS)
def test_iteration(race: Race, name: str) -> None:
    """A and B are tridiagonal, so both have images to store, and the run is far from done."""
    rng, settings, ones = np.random.default_rng(0), RUNS[name], np.ones(SIZE - 1)
    A, B = (
        scipy.sparse.diags_array([-ones, 2 + rng.random(SIZE) / 100, -ones], offsets=[-1, 0, 1]),
        scipy.sparse.diags_array([ones, 4 + rng.random(SIZE), ones], offsets=[-1, 0, 1]),
    )
    # The space is on average half way between a restart and the next.
    width = 3 * (settings["min_dim"] + settings["max_dim"]) // 2
    arrays, v, iterations = rng.random((width, SIZE)), rng.random(SIZE), []

    def solve() -> None:
        times: list[float] = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tr.ConvergenceWarning)
            tr.trace_ratio(
                A,
                B,
                **settings,
                max_iter=2 * N_ITER,
                callback=lambda _: times.append(time.perf_counter()),
            )
        iterations.append((times[-1] - times[-1 - N_ITER]) / N_ITER)

    race.run({"read": lambda: arrays @ v, "ours": solve}, rounds=3, repeats=2)
    race.report(
        milliseconds=round(1e3 * min(iterations), 1),
        in_reads=round(min(iterations) / race.seconds["read"], 1),
    )

"""Times the installed release beside another, in two processes that take turns.

pip install --no-deps --target OTHER <a checkout of the other release>
python bench/releases.py OTHER [part of a job's name]
"""

import contextlib
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

import datasets
import graphs
import traceratio as tr
from bench_estimators import CALLS
from bench_solvers import ours
from shapes import SHAPES, labelled
from timing import REST_SECONDS

# A job gets this many rounds, unless it has already used this many seconds.
ROUNDS, ENOUGH_SECONDS = 5, 8
Job = Callable[[Any, np.ndarray], Any]


def fit(make: Callable[[], Any]) -> Job:
    return lambda X, y: make().fit(X, y)


def solve(solver: Any, k: int, alpha: float) -> Job:
    return functools.partial(ours, solver, k=k, alpha=alpha)


def on_text(solver: Any, k: int) -> Job:
    def job(X: Any, y: np.ndarray) -> Any:
        S = tr.scatter(X, y, shrinkage=0.8)
        return solver(S.between, S.within, k)

    return job


def on_matrices(solver: Any, k: int, **keywords: Any) -> Job:
    return lambda A, B: solver(A, B, k, **keywords)


def laplacian_and_degrees(W: Any) -> tuple[Any, Any]:
    return graphs.laplacian(W), scipy.sparse.diags_array(W.sum(axis=1))


def covariances(size: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.random.default_rng(0).standard_normal((2, size, 3 * size))
    return np.cov(first), np.cov(second)


def scatter_and_product(width: int) -> Job:
    return lambda X, y: tr.scatter(X, y, precompute=False).within @ np.ones((X.shape[1], width))


FITS = {name: fit(make) for name, make in CALLS.items()}
FITS["drop-in"] = fit(tr.LinearDiscriminantAnalysis)
DATA: dict[str, Callable[[], Any]] = {
    **{str(shape): functools.partial(labelled, *shape) for shape in SHAPES},
    **{name: functools.partial(datasets.small, name) for name in datasets.SMALL},
    "CiteSeer": datasets.citeseer,
    "fashion": lambda: datasets.reference_split("fashion")[:2],
    "signs": datasets.training_signs,
    "synthetic": datasets.synthetic,
    "R8": lambda: datasets.texts("R8")[:2],
}
PAIRS: dict[str, Callable[[], Any]] = {
    **{f"arrays of {size}": functools.partial(covariances, size) for size in (20, 100, 500, 2000)},
    "grid, 2-D": lambda: laplacian_and_degrees(graphs.grid(200, 230)),
    "neighbours, 3-D": lambda: laplacian_and_degrees(graphs.neighbours(20_000, 3)),
    "small mesh": lambda: graphs.finite_elements(40),
}
SOLVES = {
    solver.__name__: on_matrices(solver, 5, largest=False) for solver in (tr.fisher, tr.trace_ratio)
}
JOBS = (
    dict.fromkeys(DATA, FITS)
    | dict.fromkeys(PAIRS, SOLVES)
    | {
        "R8": {
            "default": FITS["default"],
            "trace_ratio": on_text(tr.trace_ratio, 7),
            "fisher": on_text(tr.fisher, 7),
        },
        "CiteSeer": {name: FITS[name] for name in ("default", "trace ratio")},
        "fashion": {
            "default": FITS["default"],
            "trace_ratio": solve(tr.trace_ratio, 9, 0.1),
            "scatter and product with 1": scatter_and_product(1),
            "scatter and product with 8": scatter_and_product(8),
        },
        "signs": {
            "default": FITS["default"],
            "trace_ratio, k = 10": solve(tr.trace_ratio, 10, 0.1),
            "trace_ratio, k = 30": solve(tr.trace_ratio, 30, 0.1),
            "fisher": solve(tr.fisher, 10, 0.1),
        },
        "synthetic": {"trace_ratio": solve(tr.trace_ratio, 2, 0)},
    }
)


def serve() -> None:
    """Answers each line that names a job with its best time, of as many runs as fill a moment."""
    load = functools.lru_cache(1)(lambda data: (DATA | PAIRS)[data]())
    for line in sys.stdin:
        data, name = line.rstrip().split(": ")
        X, y = load(data)
        times: list[float] = []
        time.sleep(REST_SECONDS)
        while sum(times) < REST_SECONDS / 2:
            start = time.perf_counter()
            JOBS[data][name](X, y)
            times.append(time.perf_counter() - start)
        print(min(times), flush=True)


def seconds(worker: Any, job: str) -> float:
    print(job, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(other: str, wanted: str = "") -> None:
    first_on_path = os.pathsep.join(filter(None, [other, os.environ.get("PYTHONPATH")]))
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(subprocess.Popen([sys.executable, __file__], env=env, **pipes))
            for env in (os.environ | {"PYTHONPATH": first_on_path}, os.environ)
        ]
        ratios = []
        for job in (f"{data}: {name}" for data in JOBS for name in JOBS[data]):
            if wanted not in job:
                continue
            rounds: list[list[float]] = []
            while len(rounds) < ROUNDS and np.sum(rounds) < ENOUGH_SECONDS:
                rounds.append([seconds(worker, job) for worker in workers])
            before, now = np.min(rounds, axis=0)
            print(f"{job}: {before:.3g} s to {now:.3g} s, {now / before:.2f} times", flush=True)
            ratios.append(now / before)
    print(f"{len(ratios)} jobs: median {np.median(ratios):.2f}, at most {max(ratios):.2f} times")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else serve()

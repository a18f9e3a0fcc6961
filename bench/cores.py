"""Times whole fits on one thread and on two: python bench/cores.py [WORD ...].

The words choose jobs by name. The two take turns, and each keeps the best of five. By Amdahl's law,
a gain of g from two cores means a serial share of s = 2 / g - 1, and a gain of
1 / (s + (1 - s) / 16) from 16. That is an estimate, which ignores the bandwidth of memory.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import threadpoolctl

import datasets
from timing import REST_SECONDS
from traceratio import FisherLDA, TraceRatioLDA

ROUNDS = 5

DATA = {
    "banking77, bigrams": partial(datasets.texts, "banking77"),
    "R8, bigrams": partial(datasets.texts, "R8"),
    "sentence embeddings": datasets.sentence_embeddings,
    "Isolet": partial(datasets.small, "Isolet"),
    "Fashion-MNIST": partial(datasets.reference_split, "fashion"),
    "Fashion-MNIST, bytes": datasets.fashion_mnist,
}
JOBS = [
    ("X.T @ X", "Fashion-MNIST", lambda X, y: X.T @ X),
    *(("FisherLDA()", data, FisherLDA().fit) for data in DATA),
    ("TraceRatioLDA(shrinkage=0.8)", "R8, bigrams", TraceRatioLDA(shrinkage=0.8).fit),
    ("TraceRatioLDA()", "Isolet", TraceRatioLDA().fit),
]


def best_seconds(job: Callable[[], Any]) -> list[float]:
    """On one thread, and on two."""
    best = [float("inf")] * 2
    for _ in range(ROUNDS):
        for n_threads in (1, 2):
            with threadpoolctl.threadpool_limits(n_threads):
                time.sleep(REST_SECONDS)
                start = time.perf_counter()
                job()
                best[n_threads - 1] = min(best[n_threads - 1], time.perf_counter() - start)
    return best


def main(words: list[str]) -> None:
    print("| job | data | one thread, s | two, s | gain | serial share | gain on 16, estimated |")
    print("|---" * 7 + "|")
    for name, data, job in JOBS:
        if all(word in f"{name} {data}" for word in words):
            one, two = best_seconds(partial(job, *DATA[data]()[:2]))
            serial = min(max(2 * two / one - 1, 0), 1)
            print(
                f"| `{name}` | {data} | {one:.2f} | {two:.2f} | {one / two:.2f} | {serial:.0%} "
                f"| {1 / (serial + (1 - serial) / 16):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])

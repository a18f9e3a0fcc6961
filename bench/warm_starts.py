"""Counts the passes of a solve from the result of a nearby problem, beside those of a cold solve.

python bench/warm_starts.py

The nearby problem has 1% of its labels changed. All three answers must agree.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import datasets
import traceratio as tr


def pairs(X: Any, y: np.ndarray, as_arrays: bool = False) -> Iterator[tuple[Any, Any]]:
    """Yields A and B for the labels, and then for the labels with 1% of them changed."""
    rng = np.random.default_rng(0)
    for labels in (y, np.where(rng.random(len(y)) < 0.01, rng.permutation(y), y)):
        S = tr.scatter(X, labels, shrinkage=0.5, precompute=as_arrays)
        operators = S.between, S.within
        yield tuple(M @ np.eye(X.shape[1]) for M in operators) if as_arrays else operators


def main() -> int:
    X, y = datasets.fashion_mnist()
    X, y = X[:20_000] / 255, y[:20_000]
    problems = {
        "dense rows": (pairs(X, y), "auto"),
        "sparse rows": (pairs(*datasets.sparse_counts(10_000, 5000, 40, 10)), "auto"),
        "arrays": (pairs(X, y, as_arrays=True), "accelerated"),
    }
    print("| data | solver | k | cold passes | warm | warm, verify=False |\n" + "|---" * 6 + "|")
    agree = True
    for name, ((old, new), method) in problems.items():
        for solver in (tr.trace_ratio, tr.fisher):
            for k in (4, 9):
                v0 = solver(*old, k, method=method)
                starts: list[dict[str, Any]] = [{}, {"v0": v0}, {"v0": v0, "verify": False}]
                cold, *warm = (solver(*new, k, method=method, **start) for start in starts)
                for result in warm:
                    agree &= result.converged
                    agree &= np.allclose(result.eigenvalues, cold.eigenvalues, atol=1e-6)
                shares = (f"{result.n_passes / cold.n_passes:.2f}" for result in warm)
                print(
                    "", name, solver.__name__, k, cold.n_passes, *shares, "", sep=" | ", flush=True
                )
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())

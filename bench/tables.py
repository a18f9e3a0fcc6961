"""Regenerates the paper's three tables, ours beside theirs.

    python bench/tables.py             quick: smaller synthetic data and the cheaper rows
    python bench/tables.py --full      every row, averaged over the paper's 50 draws and 10 folds
    python bench/tables.py --full --repeats 1      every row, once

Counts of products are averages; those in brackets are the paper's. Our traffic-sign features are
not the official ones, so there the paper's values are only a guide, and the count marked * is what
the published program needs on our features.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import datasets
import traceratio as tr
from peers import Pencil

# (method, block size) of each column of PUBLISHED, and then rho.
ROWS = [(name, block) for name in ("FDA subspace", "TR KSchur", "TR subspace") for block in (1, 5)]
PUBLISHED = {
    ("synthetic", 0, 2): (23, None, 70, None, 25, None, 1.42),
    ("fashion", 0, 9): (16675, None, 79031, None, 9124, None, 13.51),
    ("fashion", 0.1, 9): (163, None, 34526, None, 6917, None, 5.14),
    ("signs", 0.1, 10): (224, 230, 1016, 7612, 572, 1169, 9.48),
    ("signs", 0.1, 20): (338, 340, 2524, 9306, 1704, 2990, 6.12),
    ("signs", 0.1, 30): (419, 420, 6936, 35982, 4511, 11176, 4.63),
}
ON_OUR_SIGNS = {
    (10, "TR subspace", 5): 1241,
    (10, "FDA subspace", 5): 230,
    (30, "TR subspace", 5): 6320,
    (30, "FDA subspace", 5): 410,
}
# The first fold of the signs is the reference table's training set.
SIGNS_OPTIMA = {10: 7.430707742, 20: 4.862229373, 30: 3.699612252}


def splits(name: str, full: bool, repeats: int | None) -> Iterator[tuple[np.ndarray, ...]]:
    if name == "synthetic":
        shape = (50_000, 5000) if full else (5000, 500)
        for seed in range(repeats or 50):
            yield (
                *datasets.synthetic(*shape, seed),
                *datasets.synthetic(1000, shape[1], 1000 + seed),
            )
        return
    X, y = datasets.fashion_mnist() if name == "fashion" else datasets.traffic_signs()
    X = X / 255 if name == "fashion" else X
    for fold in range(min(repeats or 10, 10)):
        held_out = np.arange(len(y)) % 10 == fold
        yield X[~held_out], y[~held_out], X[held_out], y[held_out]


def accuracy(V: np.ndarray, alpha: float, *split: np.ndarray) -> float:
    """By the paper's rule, with the regularised pooled covariance."""
    X, y, X_test, y_test = split
    scores, counts = X @ V, np.bincount(y)
    centroids = np.array([scores[y == label].mean(axis=0) for label in range(len(counts))])
    within = Pencil.of_data(scores, y, 0).B * len(y) / (len(y) - len(counts))
    slopes = np.linalg.solve((1 - alpha) * within + alpha * V.T @ V, centroids.T)
    offsets = np.log(counts) - np.sum(slopes * centroids.T, axis=0) / 2
    return float(np.mean((X_test @ V @ slopes + offsets).argmax(axis=1) == y_test))


def measure(name: str, full: bool, repeats: int | None) -> dict[tuple, list[tuple[float, ...]]]:
    runs = defaultdict(list)
    problems = [key for key in PUBLISHED if key[0] == name and (full or key[2] <= 10)]
    for fold, split in enumerate(splits(name, full, repeats)):
        modes = [False, True] if name == "synthetic" else [True]
        for alpha, precompute in sorted({(key[1], mode) for key in problems for mode in modes}):
            start = time.perf_counter()
            S = tr.scatter(*split[:2], alpha=alpha, precompute=precompute)
            setup = time.perf_counter() - start
            for key in (key for key in problems if key[1] == alpha):
                k = key[2]
                for (method, block), count in zip(ROWS, PUBLISHED[key], strict=False):
                    if count is None or (not full and count > 20_000):
                        continue
                    start = time.perf_counter()
                    result = (tr.fisher if method == "FDA subspace" else tr.trace_ratio)(
                        S.between, S.within, k, atol=1e-6, rtol=0, block_size=block, rng=fold,
                        method="krylov-schur" if method == "TR KSchur" else "subspace",
                        min_dim=2 * k, max_dim=(4 if name == "synthetic" else 5) * k,
                    )  # fmt: skip
                    seconds = setup + time.perf_counter() - start
                    if result.rho is not None:
                        is_tabled = name == "signs" and fold == 0
                        best = (
                            SIGNS_OPTIMA[k]
                            if is_tabled
                            else tr.trace_ratio(S.between, S.within, k).rho
                        )
                        assert abs(result.rho / best - 1) < 1e-7, (key, method, result.rho, best)
                    figures = result.n_matvec, seconds, accuracy(result.vectors, alpha, *split)
                    gap = (np.nan, np.nan) if result.rho is None else (result.rho, result.eigengap)
                    runs[key, precompute, method, block, count].append(figures + gap)
                    print(key, method, block, figures + gap, file=sys.stderr, flush=True)
    return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["synthetic", "fashion", "signs"])
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--repeats", type=int, help="draws or folds; quick mode takes one")
    options = parser.parse_args()
    print("| data | alpha | k | method | block | products | seconds | accuracy | rho | eigengap |")
    print("|---" * 10 + "|")
    for name in options.tables:
        runs = measure(name, options.full, options.repeats or (None if options.full else 1))
        for (key, precompute, method, block, count), rows in runs.items():
            products, seconds, right, rho, gap = np.mean(rows, axis=0)
            own = ON_OUR_SIGNS.get((key[2], method, block)) if name == "signs" else None
            theirs = f"({count:,}{f'; {own:,}*' if own else ''})"
            optimum = " |" if np.isnan(rho) else f"{rho:.4f} ({PUBLISHED[key][-1]}) | {gap:.1e}"
            print(
                f"| {name}{'' if precompute else ', matrix-free'} | {key[1]} | {key[2]} | {method} "
                f"| {block} | {products:,.0f} {theirs} | {seconds:.1f} | {right:.2f} | {optimum} |",
                flush=True,
            )


if __name__ == "__main__":
    main()

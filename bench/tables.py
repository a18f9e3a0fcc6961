"""Regenerates the paper's three tables, ours beside theirs.

    python bench/tables.py                       quick: small synthetic data and the cheaper rows
    python bench/tables.py --full                every row, over the paper's 50 draws and 10 folds
    python bench/tables.py --full --repeats 1    every row, once

Values in brackets are the paper's. A single repeat takes the splits whose optima are known, and
there a count marked * is what the published program needs on the same data. The exit status is 1
if a count is over 25% above that, or else the paper's, or if an optimum is off by over 1e-7.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import datasets
import traceratio as tr
from datasets import Split
from peers import Pencil


class Case(NamedTuple):
    data: str
    alpha: float
    k: int


class Row(NamedTuple):
    case: Case
    method: str
    block: int
    precompute: bool


class Outcome(NamedTuple):
    products: float
    seconds: float
    accuracy: float
    rho: float
    eigengap: float
    error: float
    """Of rho, relative to the optimum."""


# The method and block size of each column of counts below.
COLUMNS = [(name, size) for name in ("FDA subspace", "TR KSchur", "TR subspace") for size in (1, 5)]
PAPER_COUNTS = {
    Case("synthetic", 0, 2): (23, None, 70, None, 25, None),
    Case("fashion", 0, 9): (16675, None, 79031, None, 9124, None),
    Case("fashion", 0.1, 9): (163, None, 34526, None, 6917, None),
    Case("signs", 0.1, 10): (224, 230, 1016, 7612, 572, 1169),
    Case("signs", 0.1, 20): (338, 340, 2524, 9306, 1704, 2990),
    Case("signs", 0.1, 30): (419, 420, 6936, 35982, 4511, 11176),
}
PAPER_OPTIMA = dict(zip(PAPER_COUNTS, (1.42, 13.51, 5.14, 9.48, 6.12, 4.63), strict=True))
PROGRAM_COUNTS = {
    Case("fashion", 0, 9): (15542, None, 74565, None, 8794, None),
    Case("fashion", 0.1, 9): (160, None, 32787, None, 6655, None),
    Case("signs", 0.1, 10): (None, 230, None, None, None, 1241),
    Case("signs", 0.1, 30): (None, 410, None, None, None, 6320),
}
KNOWN_OPTIMA = {
    Case("fashion", 0, 9): 13.34115431,
    Case("fashion", 0.1, 9): 5.149083704,
    Case("signs", 0.1, 10): 7.430707742,
    Case("signs", 0.1, 20): 4.862229373,
    Case("signs", 0.1, 30): 3.699612252,
}


def splits(data: str, full: bool, repeats: int | None) -> Iterator[Split]:
    if data == "synthetic":
        n_per_class, n_noise = (50_000, 5000) if full else (5000, 500)
        for seed in range(repeats or 50):
            training = datasets.synthetic(n_per_class, n_noise, seed)
            yield *training, *datasets.synthetic(1000, n_noise, 1000 + seed)
        return
    if repeats == 1:
        yield datasets.reference_split(data)
        return
    X, y = datasets.fashion_mnist() if data == "fashion" else datasets.traffic_signs()
    X = X / 255 if data == "fashion" else X
    for index in range(min(repeats or 10, 10)):
        yield datasets.fold(X, y, index)


def rows_of(data: str, full: bool) -> list[Row]:
    return [
        Row(case, method, block, precompute)
        for case, counts in PAPER_COUNTS.items()
        if case.data == data and (full or case.k <= 10)
        for precompute in ((False, True) if data == "synthetic" else (True,))
        for (method, block), count in zip(COLUMNS, counts, strict=True)
        if count is not None
    ]


def accuracy(V: np.ndarray, alpha: float, split: Split) -> float:
    """By the paper's rule, with the regularised pooled covariance."""
    X, y, X_test, y_test = split
    scores, counts = X @ V, np.bincount(y)
    centroids = np.array([scores[y == label].mean(axis=0) for label in range(len(counts))])
    within = Pencil.of_data(scores, y, 0).B * len(y) / (len(y) - len(counts))
    slopes = np.linalg.solve((1 - alpha) * within + alpha * V.T @ V, centroids.T)
    offsets = np.log(counts) - np.sum(slopes * centroids.T, axis=0) / 2
    return float(np.mean((X_test @ V @ slopes + offsets).argmax(axis=1) == y_test))


def solve(row: Row, S: tr.Scatter, seed: int) -> tr.Result:
    k = row.case.k
    return (tr.fisher if row.method == "FDA subspace" else tr.trace_ratio)(
        S.between,
        S.within,
        k,
        method="krylov-schur" if row.method == "TR KSchur" else "subspace",
        atol=1e-6,
        rtol=0,
        min_dim=2 * k,
        max_dim=(4 if row.case.data == "synthetic" else 5) * k,
        block_size=row.block,
        rng=seed,
    )


def measure(data: str, full: bool, repeats: int | None) -> dict[Row, list[Outcome]]:
    outcomes = defaultdict(list)
    for seed, split in enumerate(splits(data, full, repeats)):
        scatters: dict[tuple[float, bool], tuple[tr.Scatter, float]] = {}
        optima = dict(KNOWN_OPTIMA) if repeats == 1 else {}
        for row in rows_of(data, full):
            case, start = row.case, time.perf_counter()
            if (case.alpha, row.precompute) not in scatters:
                S = tr.scatter(*split[:2], alpha=case.alpha, precompute=row.precompute)
                scatters[case.alpha, row.precompute] = S, time.perf_counter() - start
            (S, setup), start = scatters[case.alpha, row.precompute], time.perf_counter()
            result = solve(row, S, seed)
            seconds = setup + time.perf_counter() - start
            if case not in optima:
                optima[case] = tr.trace_ratio(S.between, S.within, case.k).rho
            rho, right = result.rho or np.nan, accuracy(result.vectors, case.alpha, split)
            error = 0 if result.rho is None else abs(rho / optima[case] - 1)
            outcome = Outcome(result.n_matvec, seconds, right, rho, result.eigengap, error)
            outcomes[row].append(outcome)
            print(row, outcome, file=sys.stderr, flush=True)
    return outcomes


def report(row: Row, outcomes: list[Outcome]) -> bool:
    """Prints a line of the table, and says if it meets both conditions."""
    case, mean = row.case, Outcome(*np.mean(outcomes, axis=0))
    column, error = COLUMNS.index((row.method, row.block)), max(one.error for one in outcomes)
    paper = PAPER_COUNTS[case][column]
    is_comparable = len(outcomes) == 1 and case in PROGRAM_COUNTS
    program = PROGRAM_COUNTS[case][column] if is_comparable else None
    ratio = mean.products / (program or paper)
    cells = [
        case.data + ("" if row.precompute else ", matrix-free"),
        *map(str, (case.alpha, case.k, row.method, row.block)),
        f"{mean.products:,.0f} ({paper:,}{f'; {program:,}*' if program else ''})",
        *(f"{value:.2f}" for value in (ratio, mean.accuracy)),
        f"{mean.seconds:.1f}",
    ]
    optimum = [f"{mean.rho:.4f} ({PAPER_OPTIMA[case]})", f"{error:.0e}", f"{mean.eigengap:.1e}"]
    print("|", " | ".join(cells + ([""] * 3 if np.isnan(mean.rho) else optimum)), "|", flush=True)
    return ratio <= 1.25 and error <= 1e-7


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=["synthetic", "fashion", "signs"])
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--repeats", type=int, help="draws or folds; quick mode takes one")
    options = parser.parse_args()
    repeats = options.repeats or (None if options.full else 1)
    print("| data | alpha | k | method | block | products | ratio | accuracy | seconds ", end="")
    print("| rho | its error | eigengap |\n" + "|---" * 12 + "|")
    verdicts = [
        report(row, outcomes)
        for data in options.tables
        for row, outcomes in measure(data, options.full, repeats).items()
    ]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())

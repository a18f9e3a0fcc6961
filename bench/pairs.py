"""Semidefinite and graded pairs whose answers are known by construction, and a sweep over them.

python bench/pairs.py [number of problems] [first seed]
"""

import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import graphs
import traceratio as tr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference

METHODS = ("auto", "accelerated", "dense")


class Pair(NamedTuple):
    description: str
    solver: Any
    A: Any
    B: Any
    k: int
    keywords: dict[str, Any]
    answer: np.ndarray
    """Fisher's k eigenvalues, or the trace ratio."""
    n_excluded: int = 0
    rtol: float = 1e-6


def leading(values: np.ndarray, k: int, largest: bool) -> np.ndarray:
    return np.sort(values)[:: -1 if largest else 1][:k]


def semidefinite(rng: np.random.Generator) -> Pair:
    """Sources with known variances under A and B, mixed into more channels in very many units."""
    rank, n_shared = int(rng.integers(4, 120)), int(rng.integers(0, 8))
    largest, n_infinite = bool(rng.random() < 0.5), int(rng.choice([0, 0, 3]))
    values = rng.uniform(0.1, 10, rank) * rng.choice([1, rng.choice([1, -1])], rank)
    a = np.append(values, np.full(n_infinite, -1.0 if largest else 1.0))
    size, decades = len(a) + n_shared, rng.choice([0, 4, 12])
    mixing = np.linalg.qr(rng.normal(size=(size, len(a))))[0] * rng.uniform(0.5, 2, len(a))
    mixing = np.vstack([mixing, np.zeros((n_empty := rng.choice([0, 2]), len(a)))])
    mixing = rng.permutation(mixing * 10 ** rng.uniform(-decades, 0, (len(mixing), 1)))
    A, B = (mixing * a) @ mixing.T, mixing[:, :rank] @ mixing[:, :rank].T
    dtype = rng.choice(["float64", "float32"], p=[0.8, 0.2])
    form = [np.asarray, scipy.sparse.csr_array][rng.integers(2)]
    A, B = (form(((M + M.T) / 2).astype(dtype)) for M in (A, B))
    k = int(rng.integers(1, min(rank, 6) + 1))
    description = (
        f"{rank=}, {n_shared=}, {n_infinite=}, {n_empty} empty, {decades} decades, {dtype}"
    )
    return Pair(
        f"semidefinite, {description}, {form.__name__}",
        tr.fisher,
        *(A, B, k, {"largest": largest}),
        leading(values, k, largest),
        n_shared + n_empty,
        1e-6 if dtype == "float64" else 1e-4,
    )


def definite_sparse(rng: np.random.Generator, size: int) -> tuple[Any, Any]:
    """A stiffness matrix and a mass matrix on a mesh."""
    W = graphs.triangles(size, int(rng.integers(2**31)))
    L, diagonal = graphs.laplacian(W), scipy.sparse.diags_array
    return L + diagonal(rng.random(size) / 20), diagonal(W.sum(axis=1)) + rng.choice([0, 0.5]) * W


def penalised(rng: np.random.Generator) -> Pair:
    """Huge diagonal entries of A hold some features at zero, or have the largest eigenvalues."""
    size, k = int(rng.integers(30, 400)), int(rng.integers(1, 6))
    (A, B), weight = definite_sparse(rng, size), 10 ** rng.uniform(12, 40)
    is_held = rng.permutation(size) < rng.choice([1, 3, size // 10, 2 * size // 3])
    rest, held = (np.ix_(mask, mask) for mask in (~is_held, is_held))
    largest, is_pencil, sign = rng.random() < 0.3, rng.random() < 0.7, rng.choice([1, 1, -1])
    a, b = A.toarray(), B.toarray()
    if is_pencil:
        huge = weight * np.linalg.eigvalsh(np.linalg.inv(b)[held])
        answer = leading(np.append(scipy.linalg.eigvalsh(a[rest], b[rest]), huge), k, largest)
    else:
        largest, answer = False, reference.trace_ratio(a[rest], b[rest], k, None, False)[0]
    A = sign * (A + scipy.sparse.diags_array(weight * is_held))
    form = [scipy.sparse.csr_array] * 3 + [lambda M: M.toarray()] * 2 + [aslinearoperator]
    form = form[choice := rng.integers(6)]
    return Pair(
        f"penalised, p={size}, {is_held.sum()} of {weight:.0e}, sign {sign}, form {choice}",
        tr.fisher if is_pencil else tr.trace_ratio,
        *(form(A), form(B), k, {"largest": bool(largest == (sign > 0))}),
        sign * answer,
    )


def blocks(rng: np.random.Generator) -> Pair:
    """Uncoupled parts, on which A and B have very different sizes."""
    k, largest, is_pencil = int(rng.integers(1, 5)), bool(rng.random() < 0.5), rng.random() < 0.6
    parts = [definite_sparse(rng, int(rng.integers(8, 120))) for _ in range(rng.integers(2, 4))]
    weights = 10.0 ** (-rng.integers(10, 15) * np.arange(len(parts)))
    gains = 10 ** rng.uniform(-1, 1, len(parts))
    if is_pencil:
        gains *= 10.0 ** rng.choice([0, 0, -15, 15], len(parts))
        spectra = [scipy.linalg.eigvalsh(A.toarray(), B.toarray()) for A, B in parts]
        answer = leading(np.concatenate([*map(np.multiply, gains, spectra)]), k, largest)
    else:
        # One vector on a heavy part outweighs the others, which can hide on the lightest.
        counts = [1] * (len(parts) - 1) + [k]
        ratios = [
            reference.trace_ratio(A.toarray(), B.toarray(), count, None, largest)[0]
            for (A, B), count in zip(parts, counts, strict=True)
        ]
        answer = leading(gains * ratios, 1, largest)
    A, B = (
        scipy.sparse.block_diag([w * M for w, M in zip(factors, matrices, strict=True)], "csr")
        for factors, matrices in zip(
            (weights * gains, weights), zip(*parts, strict=True), strict=True
        )
    )
    order = rng.permutation(A.shape[0])
    A, B = (M[order][:, order] for M in (A, B))
    A, B = (A.toarray(), B.toarray()) if rng.random() < 0.4 else (A, B)
    solver = tr.fisher if is_pencil else tr.trace_ratio
    return Pair(f"blocks, {weights=}, {gains=}", solver, A, B, k, {"largest": largest}, answer)


def in_units(rng: np.random.Generator) -> Pair:
    """A, B and any metric in units that span many decades, which changes no value."""
    size, k = int(rng.integers(20, 300)), int(rng.integers(1, 5))
    (A, B), largest = definite_sparse(rng, size), bool(rng.random() < 0.5)
    D = scipy.sparse.diags_array(10 ** rng.uniform(-(decades := rng.choice([3, 6, 12])), 0, size))
    keywords: dict[str, Any] = {"largest": largest}
    if is_pencil := rng.random() < 0.5:
        answer = leading(scipy.linalg.eigvalsh(A.toarray(), B.toarray()), k, largest)
    else:
        answer = reference.trace_ratio(A.toarray(), B.toarray(), k, None, largest)[0]
        keywords["metric"] = D @ D
    solver = tr.fisher if is_pencil else tr.trace_ratio
    return Pair(f"units, {decades} decades", solver, D @ A @ D, D @ B @ D, k, keywords, answer)


def make_pair(seed: int) -> Pair:
    kinds = semidefinite, penalised, blocks, in_units
    return kinds[seed % len(kinds)](np.random.default_rng(seed))


def outcome(pair: Pair, method: str) -> str:
    """'right', 'false' (converged, but not to the answer), 'unconverged' or 'refused'."""
    limit = {"max_iter": 1500} if method in ("subspace", "krylov-schur") else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = pair.solver(pair.A, pair.B, pair.k, method=method, **pair.keywords, **limit)
    except tr.SingularError:
        return "refused"
    if not result.converged:
        return "unconverged"
    values = result.eigenvalues if result.rho is None else result.rho
    is_right = np.allclose(values, pair.answer, rtol=pair.rtol, atol=0)
    return "right" if is_right and result.n_excluded == pair.n_excluded else "false"


def sweep(seeds: range, methods: tuple[str, ...] = METHODS) -> Counter[tuple[str, str]]:
    """Counts the outcomes for each solver."""
    tally: Counter[tuple[str, str]] = Counter()
    for seed, pair in zip(seeds, map(make_pair, seeds), strict=True):
        for method in methods:
            tally[name := pair.solver.__name__, ending := outcome(pair, method)] += 1
            if ending != "right":
                print(f"{ending}: {seed=}, {method}, {name}, k={pair.k}, {pair.description}")
    return tally


def main(count: int = 1000, first: int = 0) -> int:
    tally = sweep(range(first, first + count))
    print("| solver | right | not converged | refused | falsely converged |\n" + "|---" * 5 + "|")
    for name in ("fisher", "trace_ratio"):
        counts = (tally[name, ending] for ending in ("right", "unconverged", "refused", "false"))
        print(f"| {name} | {' | '.join(map(str, counts))} |")
    return int(tally["fisher", "false"] + tally["trace_ratio", "false"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Solves seeded random problems on every route, and checks each claim of convergence.

python bench/sweep.py [number of problems] [first seed]
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import graphs
import traceratio as tr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import reference

GUARANTEED = ("auto", "accelerated", "dense")
PUBLISHED = ("subspace", "krylov-schur")
ON_ROWS, ON_GRAPHS = "auto, on rows", "auto and accelerated, on graphs"
EPS = np.finfo(float).eps


@dataclass
class Case:
    description: str
    solver: Any
    arguments: tuple[Any, Any, int]
    keywords: dict[str, Any]
    optimum: float
    vectors: np.ndarray
    scale: float
    norm: float
    B: np.ndarray

    def tolerance(self, found: np.ndarray) -> float:
        """1e-6 relative, plus what rounding in A and B does to either side's value."""
        denominators = [np.sum(V * (self.B @ V)) / np.sum(V * V) for V in (self.vectors, found)]
        count = found.shape[1] if self.solver is tr.fisher else 1
        return 1e-6 * self.scale + 20 * EPS * count * self.norm / min(denominators)


def spectrum(rng: np.random.Generator, size: int, condition: float) -> np.ndarray:
    kind = rng.choice(["graded", "clustered", "repeated"])
    if kind == "graded":
        return condition ** -np.linspace(0, 1, size)
    levels = condition ** -np.linspace(0, 1, rng.integers(2, 6))
    values = rng.choice(levels, size)
    return values * (1 + 10.0 ** rng.uniform(-9, -2) * rng.random(size) * (kind == "clustered"))


def rotation(rng: np.random.Generator, size: int, structure: str) -> np.ndarray:
    if structure == "diagonal":
        return np.eye(size)[rng.permutation(size)]
    sizes = [size // 3, size - size // 3] if structure == "blocks" and size > 2 else [size]
    return scipy.linalg.block_diag(*(np.linalg.qr(rng.normal(size=(n, n)))[0] for n in sizes))


def matrices(rng: np.random.Generator, size: int, structure: str, condition: float) -> tuple:
    Q = rotation(rng, size, structure)
    P = Q if structure == "commuting" else rotation(rng, size, structure)
    a = spectrum(rng, size, 10 ** rng.uniform(0, 4))
    kind = rng.choice(["definite", "low rank", "indefinite", "negative"], p=[0.3, 0.35, 0.25, 0.1])
    if kind == "low rank":
        a[rng.permutation(size)[rng.integers(1, 8) :]] = 0
    a *= rng.choice([-1, 1], size) if kind == "indefinite" else -1 if kind == "negative" else 1
    if structure == "units":
        units = np.sqrt(rng.permutation(spectrum(rng, size, condition)))[:, None]
        P, Q, condition = units * P, units * Q, 10
    A, B = (P * a) @ P.T, (Q * spectrum(rng, size, condition)) @ Q.T
    return (A + A.T) / 2, (B + B.T) / 2, kind


def make_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 30) if rng.random() < 0.3 else rng.integers(30, 160))
    k = int(rng.integers(1, min(size, 8) + 1))
    structure = rng.choice(["general", "commuting", "diagonal", "blocks", "units"])
    condition = 10 ** rng.uniform(0, 10)
    A, B, kind = matrices(rng, size, structure, condition)
    A, B = (matrix * 10.0 ** rng.choice([0, 0, -12, 12]) for matrix in (A, B))
    largest, pencil, C = bool(rng.random() < 0.85), rng.random() < 0.3, None
    if not pencil and rng.random() < 0.12:
        C = matrices(rng, size, structure, 100)[1]
    if pencil:
        values, V = reference.fisher(A, B, size, largest)
        optimum, V, others = values[:k].sum(), V[:, :k], V
        scale, weight = np.abs(values[:k]).sum(), np.abs(values[:k]).max()
    else:
        optimum, V = reference.trace_ratio(A, B, k, C, largest)
        others = scipy.linalg.eigh(A - optimum * B, C)[1][:, :: -1 if largest else 1]
        scale, weight = np.linalg.norm(V.T @ A @ V, "nuc") / np.sum(V * (B @ V)), abs(optimum)
    norm = np.linalg.norm(A, 2) + weight * np.linalg.norm(B, 2)
    start = rng.choice(["cold", "exact", "wrong", "random"], p=[0.6, 0.1, 0.2, 0.1])
    v0 = {"cold": None, "exact": V, "random": rng.normal(size=(size, 2))}.get(
        start, np.roll(others, -rng.integers(1, k + 1), axis=1)[:, :k]
    )
    form = [np.asarray, scipy.sparse.csr_array, aslinearoperator][rng.integers(3)]
    keywords = {"largest": largest, "v0": v0} | ({} if C is None else {"metric": form(C)})
    description = (
        f"seed {seed}: {'fisher' if pencil else 'trace_ratio'}, p={size}, k={k}, {structure}, "
        f"{kind} A, condition {condition:.0e}, {start} start, {form.__name__}, {largest=}, "
        f"metric={C is not None}"
    )
    solver = tr.fisher if pencil else tr.trace_ratio
    return Case(description, solver, (form(A), form(B), k), keywords, optimum, V, scale, norm, B)


def make_rows_case(seed: int) -> Case:
    """Labelled rows, tall enough for single precision to pay or wide enough to be reduced."""
    rng = np.random.default_rng(seed)
    pencil, n_classes = rng.random() < 0.5, int(rng.integers(2, 6))
    size = int(rng.integers(260, 400))
    n_rows = int(rng.integers(20, 100)) if rng.random() < 0.3 else 30_000
    k = int(rng.integers(1, n_classes + (0 if pencil else 2)))
    condition, y = 10 ** rng.uniform(0, 9), np.arange(n_rows) % n_classes
    X = rng.standard_normal((n_rows, size)) + rng.normal(size=(n_classes, size))[y] / 4
    X *= np.sqrt(spectrum(rng, size, condition))
    X = X @ rotation(rng, size, structure := rng.choice(["general", "blocks", "diagonal"]))
    alpha = 0.0 if n_rows > size and rng.random() < 0.5 else 10 ** rng.uniform(-9, -1)
    A, B = reference.scatter_matrices(X, y, alpha)
    if pencil:
        values, V = reference.fisher(A, B, k)
        optimum, weight = values.sum(), values.max()
    else:
        optimum, V = reference.trace_ratio(A, B, k)
        weight = optimum
    norm = np.linalg.norm(A, 2) + weight * np.linalg.norm(B, 2)
    description = (
        f"rows seed {seed}: {'fisher' if pencil else 'trace_ratio'}, {n_rows} x {size}, k={k}, "
        f"{n_classes} classes, {structure}, condition {condition:.0e}, alpha={alpha:.0e}"
    )
    S, solver = tr.scatter(X, y, alpha=alpha), tr.fisher if pencil else tr.trace_ratio
    return Case(description, solver, (S.between, S.within, k), {}, optimum, V, optimum, norm, B)


def reweighted(W: Any, rng: np.random.Generator) -> Any:
    upper = scipy.sparse.triu(W, format="csr")
    upper.data = 10 ** rng.uniform(-5, 5, upper.nnz)
    return upper + upper.T


def random_laplacian(rng: np.random.Generator, size: int) -> tuple[Any, str]:
    """The graph may have weights of very different sizes, or be in pieces. Or it is W itself."""
    side, seed = round(size**0.5), int(rng.integers(2**31))
    kinds = {
        "line": lambda: graphs.grid(size),
        "square": lambda: graphs.grid(side, side),
        "tree": lambda: graphs.tree(size, seed),
        "hub": lambda: graphs.with_hub(graphs.grid(size)),
        "mesh": lambda: graphs.triangles(size, seed),
        "neighbours": lambda: graphs.neighbours(size, rng.integers(2, 6), 6, seed=seed),
        "weak links": lambda: graphs.neighbours(size, 2, 8, rng.uniform(0.5, 2) / side, seed),
        "pieces": lambda: scipy.sparse.block_diag([graphs.grid(size // 3)] * 3, "csr"),
        "hubs": lambda: graphs.hubs(size, int(rng.integers(2, 12))),
        "ten decades": lambda: reweighted(graphs.triangles(size, seed), rng),
    }
    kind = rng.choice([*kinds, "slivers", "adjacency"])
    if kind == "slivers":
        return graphs.finite_elements(side, 3, seed)[0], kind
    if kind == "adjacency":
        return scipy.sparse.csr_array(kinds[rng.choice(["tree", "mesh", "hubs"])]()), kind
    return graphs.laplacian(scipy.sparse.csr_array(kinds[kind]())), kind


def make_graph_case(seed: int) -> Case:
    """Sparse matrices, half of them with a start that is stationary but not the optimum."""
    rng = np.random.default_rng(seed)
    L, kind = random_laplacian(rng, int(rng.integers(200, 700)))
    size, k = L.shape[0], int(rng.integers(1, 7))
    B, C = (scipy.sparse.diags_array(rng.choice([1, 3]) ** rng.random(size)) for _ in range(2))
    A = L - rng.choice([0, 0, 0.1]) * B
    B = B + rng.choice([0, 0, 0.3]) * (kind not in ("adjacency", "slivers", "ten decades")) * L
    largest, pencil, has_metric, is_constrained = (rng.random(4) < [0.3, 0.5, 0.2, 0.6]).tolist()
    keywords: dict[str, Any] = {"largest": largest}
    Q = np.eye(size)
    if is_constrained:
        keywords["orthogonal_to"], Q = np.ones(size), scipy.linalg.null_space(np.ones((1, size)))
    a, b, c = (Q.T @ (matrix @ Q) for matrix in (A, B, C))
    if pencil:
        values, others = reference.fisher(a, b, len(a), largest)
        optimum, V, weight = values[:k].sum(), others[:, :k], np.abs(values[:k]).max()
    else:
        keywords |= {"metric": C} if has_metric else {}
        c = c if has_metric else None
        optimum, V = reference.trace_ratio(a, b, k, c, largest)
        others = scipy.linalg.eigh(a - optimum * b, c)[1][:, :: -1 if largest else 1]
        weight = abs(optimum)
    if is_misled := rng.random() < 0.5:
        keywords["v0"] = Q @ np.delete(others, rng.integers(k), axis=1)[:, :k]
    solver = tr.fisher if pencil else tr.trace_ratio
    description = (
        f"graph seed {seed}: {solver.__name__}, {kind}, p={size}, k={k}, {is_misled=}, "
        f"{largest=}, {is_constrained=}, metric={'metric' in keywords}"
    )
    norm = np.linalg.norm(a, 2) + weight * np.linalg.norm(b, 2)
    arguments = A.tocsr(), B.tocsr(), k
    return Case(description, solver, arguments, keywords, optimum, Q @ V, weight, norm, B.toarray())


def outcome(case: Case, method: str) -> str:
    """'right', 'false' (converged, but not to the optimum) or 'unconverged' (with a warning)."""
    limit = {"max_iter": 1500} if method == "subspace" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = case.solver(*case.arguments, method=method, **case.keywords, **limit)
    if not result.converged:
        warned = any(issubclass(warning.category, tr.ConvergenceWarning) for warning in caught)
        return "unconverged" if warned else "false"
    value = result.eigenvalues.sum() if result.rho is None else result.rho
    return "right" if abs(value - case.optimum) <= case.tolerance(result.vectors) else "false"


def sweep(seeds: range, published_every: int = 100) -> Counter[tuple[str, str]]:
    """The published methods are slow on hard problems, so they get only some."""
    tally: Counter[tuple[str, str]] = Counter()
    for seed in seeds:
        case = make_case(seed)
        plain = case.solver is tr.trace_ratio and "metric" not in case.keywords
        methods = GUARANTEED + (PUBLISHED[: 1 + plain] if seed % published_every == 0 else ())
        for method in methods:
            ending = outcome(case, method)
            tally[method, ending] += 1
            is_false_claim = ending == "false" and method in GUARANTEED
            if is_false_claim or (method, ending) == ("auto", "unconverged"):
                print(f"{method} {ending}, {case.description}", flush=True)
    return tally


def sweep_rows(seeds: range) -> Counter[tuple[str, str]]:
    """Only "auto" uses single precision."""
    tally: Counter[tuple[str, str]] = Counter()
    for case in map(make_rows_case, seeds):
        tally[ON_ROWS, ending := outcome(case, "auto")] += 1
        if ending != "right":
            print(f"auto {ending}, {case.description}", flush=True)
    return tally


def sweep_graphs(seeds: range) -> Counter[tuple[str, str]]:
    """Problems this small may end on the dense route, unless the method is "accelerated"."""
    tally: Counter[tuple[str, str]] = Counter()
    for case in map(make_graph_case, seeds):
        for method in ("auto", "accelerated"):
            tally[ON_GRAPHS, ending := outcome(case, method)] += 1
            if ending != "right":
                print(f"{method} {ending}, {case.description}", flush=True)
    return tally


def main(count: int = 5000, first: int = 0) -> int:
    tally = sweep(range(first, first + count)) + sweep_rows(range(first, first + count // 25))
    tally += sweep_graphs(range(first, first + count // 10))
    print("| method | right | not converged | falsely converged |\n|---|---|---|---|")
    for method in (*GUARANTEED, ON_ROWS, ON_GRAPHS, *PUBLISHED):
        counts = (tally[method, ending] for ending in ("right", "unconverged", "false"))
        print(f"| {method} | {' | '.join(map(str, counts))} |")
    sound = not any(tally[method, "false"] for method in (*GUARANTEED, ON_ROWS, ON_GRAPHS))
    least = {"auto": 0.99, "dense": 0.99, "accelerated": 0.94}
    converges = all(tally[method, "right"] >= share * count for method, share in least.items())
    return 0 if sound and converges else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Times the k least nonzero eigenpairs of graphs and meshes, beside SciPy's `eigsh`.

python bench/laplacians.py [--ours] [-k 5 13 50 200] [part of a graph's name ...]

Each solve has a process of its own, for its time limit and its peak memory, so this needs `fork`.
Every answer is checked by its residual, and against the least eigenvalues that anyone found.
`--ours` leaves out the peers, as when timing an earlier release.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import psutil
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh
from sklearn.neighbors import kneighbors_graph

import datasets
import graphs
import traceratio as tr
from timing import REST_SECONDS

# A peer is stopped after this many times our time, or at once if another has been faster than it.
PATIENCE, LEAST_LIMIT, MOST_LIMIT = 4, 2, 300
# A job is repeated, and keeps its best time, until it has taken this many seconds or rounds.
ENOUGH_SECONDS, ROUNDS = 1.5, 3
# Beyond this many entries in the k vectors, a graph is left out.
MOST_ENTRIES = 1.1e7


def largest_piece(W: Any) -> Any:
    pieces = connected_components(W)[1]
    nodes = np.flatnonzero(pieces == np.bincount(pieces).argmax())
    return W[nodes][:, nodes]


def images(count: int) -> Any:
    """Joins each of Fashion-MNIST's first images to its ten nearest."""
    W = kneighbors_graph(datasets.fashion_mnist()[0][:count].astype(np.float32), 10)
    return scipy.sparse.csr_array(W.maximum(W.T), dtype=float)


GRAPHS: dict[str, Callable[[], Any]] = {
    "CiteSeer's largest piece": lambda: largest_piece(datasets.citeseer_graph()),
    "tree": lambda: graphs.tree(30_000),
    "path with hubs": lambda: graphs.hubs(50_000, 63),
    "grid, 2-D": lambda: graphs.grid(200, 230),
    "mesh with its mass matrix": lambda: graphs.finite_elements(200),
    "grid, 3-D": lambda: graphs.grid(28, 30, 33),
    "neighbours, 3-D": lambda: graphs.neighbours(50_000, 3),
    "neighbours among images": lambda: images(20_000),
    "neighbours, 2-D": lambda: graphs.neighbours(200_000, 2),
    "triangles, small": lambda: graphs.triangles(100_000),
    "triangles, large": lambda: graphs.triangles(1_000_000),
}


def ours(L: Any, M: Any, k: int) -> tuple[np.ndarray, str]:
    ones = np.ones(L.shape[0])
    B, Y = (scipy.sparse.diags_array(ones), ones) if M is None else (M, M @ ones)
    result = tr.fisher(L, B, k, largest=False, orthogonal_to=Y)
    return result.vectors, result.route.split(", ")[-1]


def shift_invert(L: Any, M: Any, k: int) -> tuple[np.ndarray, str]:
    return eigsh(L.tocsc(), k + 1, M, sigma=-1e-8, tol=1e-8)[1], "shift-invert"


def lanczos(L: Any, M: Any, k: int) -> tuple[np.ndarray, str]:
    """ARPACK's test is relative to each eigenvalue, so none may be zero."""
    shifted = L + 1e-2 * (scipy.sparse.eye_array(L.shape[0]) if M is None else M)
    return eigsh(shifted, k + 1, M, which="SA", ncv=max(40, 2 * k + 3), tol=1e-8)[1], "Lanczos"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    values: np.ndarray
    residual: float
    remark: str


def measure(solver: Any, L: Any, M: Any, k: int, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    solver(graphs.laplacian(graphs.grid(30, 31)), None, 2)  # which pays a process's one-off costs
    time.sleep(REST_SECONDS)
    pipe.send(None)
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    V, remark = solver(L, M, k)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    pipe.send(None)
    LV, MV = L @ V, V if M is None else M @ V
    values, axes = (part[..., -k:] for part in scipy.linalg.eigh(V.T @ LV, V.T @ MV))
    residual = np.linalg.norm(LV @ axes - MV @ axes * values, axis=0).max()
    pipe.send(Run(seconds, (peak - before) / 1e6, values, residual, remark))


def run(solver: Any, job: tuple[Any, Any, int], limit: float) -> Run | None:
    """Returns the best of a few runs, or None if the solver failed or ran out of time."""
    context, runs = multiprocessing.get_context("fork"), []
    while len(runs) < ROUNDS and sum(one.seconds for one in runs) < ENOUGH_SECONDS:
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=measure, args=(solver, *job, sender))
        process.start()
        sender.close()
        try:
            if receiver.recv() or not receiver.poll(limit):
                break
            runs.append(receiver.recv() or receiver.recv())
        except EOFError:
            break
        finally:
            process.kill()
            process.join()
    return min(runs, key=lambda one: one.seconds, default=None)


def is_right(answer: Run, least: np.ndarray) -> bool:
    is_small = answer.residual < 1e-6 * max(1, least[-1])
    return is_small and np.allclose(answer.values, least, rtol=1e-6, atol=1e-13)


def race(job: tuple[Any, Any, int], has_peers: bool) -> tuple[list[str], bool]:
    """Returns the cells of a row of the table, and whether our answer is right."""
    if (own := run(ours, job, MOST_LIMIT)) is None:
        return ["failed"], False
    limit, peers = float(np.clip(PATIENCE * own.seconds, LEAST_LIMIT, MOST_LIMIT)), []
    order = (shift_invert, lanczos) if own.remark == "factorised" else (lanczos, shift_invert)
    for solver in order if has_peers else ():
        if peer := run(solver, job, limit):
            peers.append(peer)
            limit = peer.seconds if is_right(peer, own.values) else limit
    least = np.min([answer.values for answer in (own, *peers)], axis=0)
    cells = [f"{own.seconds:.2f}", f"{own.megabytes:.0f}", own.remark]
    if right := [peer for peer in peers if is_right(peer, least)]:
        best = min(right, key=lambda peer: peer.seconds)
        cells += [f"{best.seconds:.2f}", f"{best.megabytes:.0f}", best.remark]
        cells.append(f"{own.seconds / best.seconds:.2f}")
    elif has_peers:
        cells += [f"over {limit:.0f}", "", "", f"under {own.seconds / limit:.2f}"]
    return cells, is_right(own, least)


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ours", action="store_true")
    parser.add_argument("-k", nargs="+", type=int, default=[5, 13, 50, 200])
    arguments, n_wrong = parser.parse_args(), 0
    print("| graph | nodes | k | seconds | MB | stage | `eigsh` | MB | its better mode | ratio |")
    print("|---" * 10 + "|")
    for name, build in GRAPHS.items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        try:
            built = build()
        except datasets.MissingData as missing:
            print(f"Skipping {name}: {missing}", file=sys.stderr)
            continue
        L, M = built if isinstance(built, tuple) else (graphs.laplacian(built), None)
        for k in (k for k in arguments.k if k * L.shape[0] <= MOST_ENTRIES):
            cells, is_ok = race((L, M, k), not arguments.ours)
            n_wrong += not is_ok
            ending = "" if is_ok else "WRONG"
            print("", name, f"{L.shape[0]:,}", k, *cells, ending, sep=" | ", flush=True)
    return int(n_wrong > 0)


if __name__ == "__main__":
    sys.exit(main())

"""Times the 4 least nontrivial eigenpairs of graph Laplacians, beside SciPy and PyAMG.

python bench/laplacians.py [--ours] [--cpu] [part of a graph's name ...]

Each solve has a process of its own, for its time limit and its peak memory, so this needs `fork`.
Every answer is checked by its residual, and against the least eigenvalues that anyone found.
`--ours` leaves out the peers, as when timing an earlier release. `--cpu` reads processor time.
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
import pyamg
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh, lobpcg

import datasets
import graphs
import traceratio as tr

K = 4
# A peer is stopped after this many times our time, within these bounds in seconds.
PATIENCE, LEAST_LIMIT, MOST_LIMIT = 4, 2, 20


def largest_piece(W: Any) -> Any:
    pieces = connected_components(W)[1]
    nodes = np.flatnonzero(pieces == np.bincount(pieces).argmax())
    return W[nodes][:, nodes]


GRAPHS: dict[str, Callable[[], Any]] = {
    "line": lambda: graphs.grid(10_000),
    "tree": lambda: graphs.tree(30_000),
    "grid, 2-D": lambda: graphs.grid(200, 230),
    "grid with a hub": lambda: graphs.with_hub(graphs.grid(100, 130)),
    "grid, 3-D": lambda: graphs.grid(28, 30, 33),
    "mesh of triangles": lambda: graphs.triangles(30_000),
    "mesh of bricks, 3-D": lambda: graphs.bricks(30, 30, 32),
    "neighbours, 2-D": lambda: graphs.neighbours(20_000, 2),
    "neighbours, 3-D": lambda: graphs.neighbours(20_000, 3),
    "neighbours, 8-D": lambda: graphs.neighbours(10_000, 8),
    "weak links": lambda: graphs.neighbours(1500, 2, 8, width=0.01),
    "CiteSeer": datasets.citeseer_graph,
    "CiteSeer's largest piece": lambda: largest_piece(datasets.citeseer_graph()),
    "large, 2-D": lambda: graphs.neighbours(200_000, 2),
    "large, 10-D": lambda: graphs.neighbours(100_000, 10),
}


def ours(L: Any) -> tuple[np.ndarray, str]:
    size = L.shape[0]
    identity = scipy.sparse.eye_array(size, format="csr")
    result = tr.fisher(L, identity, K, largest=False, orthogonal_to=np.ones(size))
    return result.vectors, f"{result.route}; {result.n_iter} iterations, {result.status.value}"


def shift_invert(L: Any) -> tuple[np.ndarray, str]:
    return eigsh(L.tocsc(), K + 1, sigma=-1e-8, tol=1e-8)[1], ""


def lanczos(L: Any) -> tuple[np.ndarray, str]:
    """ARPACK's test is relative to each eigenvalue, so none may be zero."""
    shifted = L + 1e-2 * scipy.sparse.eye_array(L.shape[0])
    return eigsh(shifted, K + 1, which="SA", ncv=40, tol=1e-8)[1], ""


def multigrid(L: Any) -> tuple[np.ndarray, str]:
    size = L.shape[0]
    shifted = scipy.sparse.csr_matrix(L + 1e-8 * scipy.sparse.eye_array(size))
    shifted.indices, shifted.indptr = shifted.indices.astype("i4"), shifted.indptr.astype("i4")
    M = pyamg.smoothed_aggregation_solver(shifted).aspreconditioner()
    start = np.random.default_rng(0).standard_normal((size, K))
    return lobpcg(L, start, M=M, Y=np.ones((size, 1)), tol=1e-8, maxiter=1000, largest=False)[1], ""


PEERS = {"eigsh, shift-invert": shift_invert, "eigsh, Lanczos": lanczos, "lobpcg, PyAMG": multigrid}


class Run(NamedTuple):
    seconds: float
    megabytes: float
    values: np.ndarray
    residual: float
    remark: str


def measure(solver: Any, L: Any, clock: Callable[[], float], pipe: Any) -> None:
    warnings.simplefilter("ignore")
    before, start = psutil.Process().memory_info().rss, clock()
    V, remark = solver(L)
    seconds, peak = clock() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    V = np.linalg.svd(V - V.mean(axis=0), full_matrices=False)[0][:, :K]
    values, axes = np.linalg.eigh(V.T @ (L @ V))
    residual = np.linalg.norm(L @ V @ axes - V @ axes * values, 2)
    pipe.send(Run(seconds, (peak - before) / 1e6, values, residual, remark))


def run(solver: Any, L: Any, limit: float, clock: Callable[[], float]) -> Run | None:
    """Returns None if the solver failed or ran out of time."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=measure, args=(solver, L, clock, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def is_right(answer: Run, least: np.ndarray) -> bool:
    return answer.residual < 1e-6 and np.allclose(answer.values, least, rtol=1e-6, atol=1e-13)


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--ours", action="store_true")
    parser.add_argument("--cpu", action="store_true")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu else time.perf_counter
    peers, n_wrong = {} if arguments.ours else PEERS, 0
    print("| graph | nodes | ours |", *(f"{name} |" for name in peers), "our route |")
    print("|---" * (4 + len(peers)) + "|")
    for name, build in GRAPHS.items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        try:
            L = graphs.laplacian(build())
        except datasets.MissingData as missing:
            print(f"Skipping {name}: {missing}", file=sys.stderr)
            continue
        own = run(ours, L, MOST_LIMIT, clock)
        limit = float(np.clip(PATIENCE * own.seconds if own else 0, LEAST_LIMIT, MOST_LIMIT))
        runs = [(own, MOST_LIMIT), *((run(f, L, limit, clock), limit) for f in peers.values())]
        least = np.min([answer.values for answer, _ in runs if answer] or [0], axis=0)
        cells = [
            f"over {limit:.0f} s"
            if answer is None
            else f"{answer.seconds:.2f} s, {answer.megabytes:.0f} MB"
            + ("" if is_right(answer, least) else ", wrong")
            for answer, limit in runs
        ]
        n_wrong += own is None or not is_right(own, least)
        print(
            "",
            name,
            f"{L.shape[0]:,}",
            *cells,
            own.remark if own else "",
            "",
            sep=" | ",
            flush=True,
        )
    return int(n_wrong > 0)


if __name__ == "__main__":
    sys.exit(main())

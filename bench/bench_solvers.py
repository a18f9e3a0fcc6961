"""Whole jobs from X and y at the paper's tolerance, beside the peers, whose answers are checked."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import datasets
import peers
import traceratio as tr
from peers import Pencil
from timing import Race, peak_megabytes

PAPER: dict[str, Any] = {"atol": 1e-6, "rtol": 0}
PRIMME = {"PRIMME": peers.newton_primme} if importlib.util.find_spec("primme") else {}
BLOCK_SUBSPACE = {"NumPy Algorithm 2": functools.partial(peers.numpy_subspace, block=5)}


@functools.lru_cache(1)
def load(name: str) -> datasets.Labelled:
    if name == "fashion":
        X, y = datasets.fashion_mnist()
        return X / 255, y
    return getattr(datasets, name)()


def ours(solver: Any, X: Any, y: Any, k: int, alpha: float, **keywords: Any) -> tr.Result:
    S = tr.scatter(X, y, alpha=alpha, precompute=keywords.pop("precompute", "auto"))
    return solver(S.between, S.within, k, **PAPER, **keywords)


def whole_job(
    race: Race,
    data: str,
    solver: Any,
    k: int,
    alpha: float,
    rivals: dict[str, Callable[..., peers.Answer]],
    rounds: int,
    form: bool = True,
) -> None:
    """`form` says whether the peers are faster with S_W formed or without."""
    X, y = load(data)
    v = np.ones(X.shape[1])
    unit, unit_job = (
        ("X @ v", lambda: X @ v) if data == "synthetic" else ("X.T @ X", lambda: X.T @ X)
    )
    jobs = {
        name: lambda rival=rival: rival(Pencil.of_data(X, y, alpha, form), k)
        for name, rival in rivals.items()
    }
    job = functools.partial(ours, solver, X, y, k, alpha)
    race.run(jobs | {unit: unit_job, "ours": job}, rounds)
    result = race.answers["ours"]
    for name in rivals:
        assert race.answers[name].value == pytest.approx(result.rho or result.eigenvalues[0], 1e-7)
    race.report(
        in_units=race.ratio("ours", unit),
        route=result.route,
        passes={name: race.answers[name].n_passes for name in (*rivals, "ours")},
        megabytes=peak_megabytes(job),
    )
    if rivals:
        race.report(faster_than_best_peer=race.ratio(race.fastest(rivals), "ours"))


def test_synthetic(race: Race) -> None:
    rivals = {"NumPy Algorithm 2": peers.numpy_subspace, "eigsh": peers.newton_eigsh} | PRIMME
    whole_job(race, "synthetic", tr.trace_ratio, 2, 0, rivals, rounds=2, form=False)


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_fashion(race: Race, alpha: float) -> None:
    rivals = {"dense eigh": peers.newton_eigh_subset, "full eigh": peers.newton_eigh}
    whole_job(race, "fashion", tr.trace_ratio, 9, alpha, rivals, rounds=5)


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_fashion_iterative_peers(race: Race, alpha: float) -> None:
    whole_job(race, "fashion", tr.trace_ratio, 9, alpha, {"eigsh": peers.newton_eigsh} | PRIMME, 1)


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_fashion_without_the_matrix(race: Race, alpha: float) -> None:
    X, y = load("fashion")
    pencil = Pencil.of_data(X, y, alpha)
    A, B = aslinearoperator(pencil.A @ pencil.A.T), aslinearoperator(pencil.B)
    jobs = {
        "precompute=False": lambda: ours(tr.trace_ratio, X, y, 9, alpha, precompute=False),
        "bare operators": lambda: tr.trace_ratio(A, B, 9, **PAPER),
        "bare, accelerated": lambda: tr.trace_ratio(A, B, 9, method="accelerated", **PAPER),
    }
    race.run(jobs, 1)
    optimum = peers.newton_eigh(pencil, 9).value
    assert [result.rho for result in race.answers.values()] == pytest.approx([optimum] * 3, 1e-7)
    race.report(
        passes_and_products={name: (r.n_passes, r.n_matvec) for name, r in race.answers.items()}
    )


@pytest.mark.parametrize("alpha", [0, 0.1])
def test_fashion_as_published(race: Race, alpha: float) -> None:
    X, y = load("fashion")
    pencil, S = Pencil.of_data(X, y, alpha), tr.scatter(X, y, alpha=alpha, precompute=True)
    jobs = {
        "NumPy": lambda: peers.numpy_subspace(pencil, 9),
        "ours": lambda: tr.trace_ratio(S.between, S.within, 9, method="subspace", **PAPER),
    }
    race.run(jobs, 3)
    assert race.answers["ours"].rho == pytest.approx(race.answers["NumPy"].value, 1e-7)
    race.report(faster_than_numpy=race.ratio("NumPy", "ours"))


def test_signs_in_units(race: Race) -> None:
    """Without the peers, which take minutes. The optima are those of a dense solve."""
    X, y = load("training_signs")
    optima = {
        "k = 10": (tr.trace_ratio, 10, 7.430707742),
        "k = 30": (tr.trace_ratio, 30, 3.699612252),
        "Fisher": (tr.fisher, 10, 20.05397127),
    }
    jobs = {name: functools.partial(ours, f, X, y, k, 0.1) for name, (f, k, _) in optima.items()}
    race.run({"X.T @ X": lambda: X.T @ X} | jobs, 1)
    for name, (*_, optimum) in optima.items():
        result = race.answers[name]
        assert (result.rho or result.eigenvalues[0]) == pytest.approx(optimum, 1e-7)
        race.report(**{name: (race.ratio(name, "X.T @ X"), result.n_passes, result.route)})


def test_signs_10(race: Race) -> None:
    rivals = BLOCK_SUBSPACE | {"eigsh": peers.newton_eigsh} | PRIMME
    whole_job(race, "training_signs", tr.trace_ratio, 10, 0.1, rivals, rounds=1)


def test_signs_fisher(race: Race) -> None:
    whole_job(race, "training_signs", tr.fisher, 10, 0.1, {"lobpcg": peers.lobpcg}, rounds=1)


def test_signs_30(race: Race) -> None:
    rivals = BLOCK_SUBSPACE | {"eigsh": peers.newton_eigsh, "dense eigh": peers.newton_eigh_subset}
    whole_job(race, "training_signs", tr.trace_ratio, 30, 0.1, rivals, rounds=1)


@pytest.mark.parametrize("p", [20, 50, 100, 200, 500, 1000, 2000])
@pytest.mark.parametrize("kind", ["wishart", "graded"])
def test_dense(race: Race, kind: str, p: int) -> None:
    rng, k = np.random.default_rng(0), 3 if p < 100 else 10
    a, b = rng.standard_normal((2, p, 2 * p)) / np.sqrt(p)
    if kind == "graded":
        a, b = a[:, :8], np.linalg.qr(b[:, :p])[0] * np.logspace(0, -2, p)
    A, B = a @ a.T, b @ b.T
    rivals = {"full eigh": peers.newton_eigh, "partial eigh": peers.newton_eigh_subset}
    jobs = {name: functools.partial(f, Pencil(A, B, False), k) for name, f in rivals.items()}
    jobs["ours"] = lambda: tr.trace_ratio(A, B, k, **PAPER)
    race.run(jobs, rounds=3 if p < 1000 else 1, repeats=max(1, 500 // p))
    assert race.answers["ours"].rho == pytest.approx(race.answers["full eigh"].value, 1e-7)
    race.report(faster_than_eigh=race.ratio(race.fastest(rivals), "ours"))


GRID = [
    # n, p, classes, k, and the decay of the correlations or the entries in a sparse row
    (2000, 50, 3, 2, 0.7),
    (100_000, 100, 10, 9, 0.7),
    (20_000, 500, 5, 2, 0.0),
    (20_000, 500, 40, 30, 0.7),
    (20_000, 1500, 3, 2, 0.0),
    (20_000, 1500, 10, 9, 0.3),
    (5000, 2000, 10, 5, 0.7),
    (5000, 2000, 5, 12, 0.7),
    (200, 3000, 4, 3, 0.7),
    (1000, 3000, 20, 19, 0.7),
    (50_000, 1000, 10, 9, 20),
    (20_000, 3000, 6, 5, 60),
]


@pytest.mark.filterwarnings("ignore::traceratio.EigengapWarning")
@pytest.mark.parametrize(("n", "p", "n_classes", "k", "kind"), GRID)
@pytest.mark.parametrize("solver", [tr.trace_ratio, tr.fisher])
def test_route_choice(
    race: Race, solver: Any, n: int, p: int, n_classes: int, k: int, kind: float
) -> None:
    if isinstance(kind, int):
        X, y = datasets.sparse_counts(n, p, kind, n_classes)
    else:
        X, y = datasets.correlated(n, p, n_classes, kind)
    job = functools.partial(
        ours, solver, X, y, min(k, n_classes - 1) if solver is tr.fisher else k, 0.1
    )
    forced = {
        "matrix-free": functools.partial(job, method="accelerated", precompute=False),
        "precomputed": functools.partial(job, method="accelerated", precompute=True),
        "dense": functools.partial(job, method="dense"),
    }
    race.run(forced | {"auto": job}, rounds=2 if p > 1000 else 5, repeats=1 + 20 * (p < 100))
    values = [answer.rho or answer.eigenvalues[0] for answer in race.answers.values()]
    assert values == pytest.approx([values[0]] * 4, 1e-7)
    race.report(
        over_best=race.ratio("auto", race.fastest(forced)), route=race.answers["auto"].route
    )

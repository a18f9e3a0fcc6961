"""One within-class product, against its limit and its peers; and the Gram matrices."""

import functools
from collections.abc import Callable

import numpy as np
import pytest

import datasets
import traceratio as tr
from timing import Race, peak_megabytes
from traceratio._data import labelled_rows
from traceratio._runtime import threads


@functools.lru_cache(1)
def uniform(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    return rng.random((n, p)), rng.integers(10, size=n)


def block(p: int, width: int) -> np.ndarray:
    return np.random.default_rng(1).random((p, width))


@pytest.mark.parametrize("width", [1, 2, 4, 8, 20, 50])
@pytest.mark.parametrize("p", [617, 784, 3001, 5000, 6052])
def test_product(race: Race, p: int, width: int) -> None:
    """The limit is the slower of one `X @ v` and the product's flops at the rate of `X.T @ X`."""
    X, y = uniform(150_000_000 // p, p)
    V, within = block(p, width), tr.scatter(X, y, precompute=False).within
    v, square = V[:, 0].copy(), block(4000, 2000)
    entrants = {
        "X @ v": lambda: X @ v,
        "Gram": lambda: square.T @ square,
        "NumPy": lambda: X.T @ (X @ V),
        "ours": lambda: within @ V,
    }
    race.run(entrants, 5, 2)
    flop_seconds = race.seconds["Gram"] / (square.size * square.shape[1])
    limit = max(race.seconds["X @ v"], 4 * X.size * width * flop_seconds)
    race.report(
        over_limit=round(race.seconds["ours"] / limit, 2),
        in_units=race.ratio("ours", "X @ v"),
        faster_than_numpy=race.ratio("NumPy", "ours"),
    )


@pytest.mark.parametrize(("n", "p"), [(10**6, 20), (200_000, 200), (60_000, 784), (8000, 6052)])
def test_gram(race: Race, n: int, p: int) -> None:
    X, y = uniform(n, p)

    def job(method: str, data: np.ndarray) -> Callable[[], np.ndarray]:
        rows = labelled_rows(data, y, None)[0]
        with threads.own_pool():
            about = rows.statistics()

        def run() -> np.ndarray:
            with threads.own_pool():
                return getattr(rows, method)(about)

        return run

    ours = {
        "bytes": job("gram", (255 * X).astype(np.uint8)),
        "float32": job("float32_gram", X),
        "float64": job("gram", X),
    }
    race.run({"X.T @ X": lambda: X.T @ X, **ours}, 3)
    race.report(**{name: race.ratio(name, "X.T @ X") for name in ours})


@pytest.mark.parametrize(("p", "width"), [(p, w) for p in (784, 5000) for w in (1, 8)])
def test_types_and_layouts(race: Race, p: int, width: int) -> None:
    X, y = uniform(150_000_000 // p, p)
    forms = {
        "float32": X.astype(np.float32),
        "uint8": (255 * X).astype(np.uint8),
        "Fortran": np.asfortranarray(X),
        "float64": X,
    }
    operators = {name: tr.scatter(form, y, precompute=False).within for name, form in forms.items()}
    race.run(
        {name: functools.partial(op.matmat, block(p, width)) for name, op in operators.items()},
        5,
        2,
    )
    race.report(**{name: race.ratio(name, "float64") for name in list(forms)[:-1]})


@pytest.mark.parametrize(("p", "width"), [(p, w) for p in (20_000, 500_000) for w in (1, 8)])
def test_sparse_product(race: Race, p: int, width: int) -> None:
    X, y = datasets.sparse_counts(200_000, p, 100, 20)
    V, within = block(p, width), tr.scatter(X, y, precompute=False).within
    race.run({"SciPy": lambda: X.T @ (X @ V), "ours": lambda: within @ V}, 5, 2)
    race.report(faster_than_scipy=race.ratio("SciPy", "ours"))


def test_growth(race: Race) -> None:
    shapes = {"base": (10_000, 1000), "rows": (100_000, 1000), "columns": (10_000, 10_000)}
    passes, memory = {}, {}
    for name, (n, p) in shapes.items():
        X, y = datasets.correlated(n, p, 10, decay=0.7)

        def solve(X: np.ndarray = X, y: np.ndarray = y) -> None:
            S = tr.scatter(X, y, alpha=0.1, precompute=False)
            tr.trace_ratio(S.between, S.within, 5, atol=1e-6, rtol=0)

        memory[name] = peak_megabytes(solve)
        within = tr.scatter(X, y, precompute=False).within
        passes[name] = functools.partial(within.matmat, block(p, 7))
    race.run(passes, 5, 2)
    race.report(
        rows=race.ratio("rows", "base"), columns=race.ratio("columns", "base"), megabytes=memory
    )

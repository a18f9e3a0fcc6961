"""Whole fits, beside the closed form that an expert would write and beside scikit-learn."""

import functools
import resource
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from threadpoolctl import threadpool_limits

import datasets
import traceratio as tr
from shapes import SHAPES, closed_form, labelled
from timing import Race, peak_megabytes

CALLS = {
    "fixed": lambda: tr.FisherLDA(shrinkage=0.1),
    "cv": lambda: tr.FisherLDA(shrinkage="cv"),
    "trace ratio": tr.TraceRatioLDA,
    "default": tr.FisherLDA,
}


@pytest.mark.parametrize("shape", [*SHAPES, *datasets.SMALL], ids=str)
def test_shape(race: Race, shape: tuple[int, int, int] | str) -> None:
    X, y = datasets.small(shape) if isinstance(shape, str) else labelled(*shape)
    X = np.ascontiguousarray(X[:, np.ptp(X, axis=0) > 0])  # the closed form divides by the spread
    (n, p), yardstick = X.shape, functools.partial(closed_form, X, y)
    # Only the solvers that can be the fastest: the other two factorise a p x p matrix.
    solvers = ["svd"] if p > 2 * n else ["lsqr", "eigen"] if n > 5000 else ["svd", "lsqr", "eigen"]
    solvers = [solver for solver in solvers if solver != "eigen" or n > 2 * p]
    models = {name: functools.partial(LinearDiscriminantAnalysis, name) for name in solvers} | CALLS
    jobs = {name: lambda make=make: make().fit(X, y) for name, make in models.items()}
    start = time.perf_counter()
    yardstick()
    repeats = int(np.clip(0.03 / (time.perf_counter() - start), 1, 30))
    race.run({"closed form": yardstick} | jobs, 5, repeats)

    # In standard units, the closed form's target is the identity's multiple too.
    spread = np.sqrt(tr.scatter(X, y, precompute=False).within.diagonal())
    values = CALLS["fixed"]().fit(X / spread, y).result_.eigenvalues
    assert_allclose(values, race.answers["closed form"][0][: len(values)], rtol=1e-7)
    assert all(race.answers[name].result_.converged for name in CALLS)
    peer = race.fastest(solvers)
    race.report(
        closed_forms={name: race.ratio(name, "closed form") for name in (*CALLS, peer)},
        of_scikit_learn={name: race.ratio(name, peer) for name in ("fixed", "default")},
    )


@pytest.mark.parametrize("size", [400, 800, 1500])
def test_nearly_square(race: Race, size: int) -> None:
    """The default is dearest here, beside the closed form."""
    X, y = labelled(size + size // 10, size, 10)
    jobs = {name: lambda name=name: CALLS[name]().fit(X, y) for name in ("fixed", "default")}
    race.run({"unit": lambda: closed_form(X, y)} | jobs, 5, 3)
    assert all(race.answers[name].result_.converged for name in jobs)
    race.report(closed_forms={name: race.ratio(name, "unit") for name in jobs})


@pytest.mark.parametrize("shape", [(150, 4, 3), (2000, 500, 10), (20_000, 256, 2000)], ids=str)
def test_one_row(race: Race, shape: tuple[int, int, int]) -> None:
    X, y = labelled(*shape)
    models = {"scikit-learn": LinearDiscriminantAnalysis(), "ours": tr.FisherLDA(shrinkage=None)}
    jobs = {name: functools.partial(m.fit(X, y).predict, X[:1]) for name, m in models.items()}
    race.run(jobs, 5, 200)
    assert race.answers["ours"] == race.answers["scikit-learn"]
    race.report(of_scikit_learn=race.ratio("ours", "scikit-learn"))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["fashion", "signs"])
def test_large(race: Race, name: str, dtype: str) -> None:
    X, y, X_test, y_test = datasets.reference_split(name)
    X = X.astype(dtype, copy=False)
    jobs = {"X.T @ X": lambda: X.T @ X, "ours": lambda: tr.FisherLDA().fit(X, y)}
    if (name, dtype) == ("fashion", "float64"):  # on the signs, scikit-learn takes minutes
        jobs = {"lsqr": lambda: LinearDiscriminantAnalysis("lsqr").fit(X, y)} | jobs
    race.run(jobs, 5 if name == "fashion" else 3)
    model = race.answers["ours"]
    assert model.result_.converged
    race.report(
        in_units=race.ratio("ours", "X.T @ X"),
        accuracy=round(model.score(X_test, y_test), 4),
        route=model.result_.route,
    )
    if "lsqr" in jobs:
        race.report(faster=race.ratio("lsqr", "ours"), megabytes=peak_megabytes(jobs["ours"]))


@pytest.mark.parametrize("dtype", ["uint8", "int8"])
def test_bytes(race: Race, dtype: str) -> None:
    """Fashion-MNIST as it is stored, beside the same numbers in float64."""
    pixels, y = datasets.fashion_mnist()
    X = pixels if dtype == "uint8" else (pixels ^ 128).view(np.int8)
    doubles = X.astype(float)

    def solve() -> tr.Result:
        S = tr.scatter(X, y, shrinkage=0.1)
        return tr.trace_ratio(S.between, S.within, 9)

    jobs = {
        "X.T @ X": lambda: doubles.T @ doubles,
        "S_W": lambda: tr.scatter(X, y, precompute=True).within.toarray(),
        "solve": solve,
        "fit of float64": lambda: tr.FisherLDA().fit(doubles, y),
        "fit": lambda: tr.FisherLDA().fit(X, y),
    }
    race.run(jobs, 5)
    assert race.answers["solve"].converged
    labels = [race.answers[name].predict(doubles) for name in ("fit", "fit of float64")]
    assert np.mean(labels[0] == labels[1]) > 0.999
    race.report(
        in_units={name: race.ratio(name, "X.T @ X") for name in ("S_W", "solve", "fit")},
        of_float64=race.ratio("fit", "fit of float64"),
    )


@pytest.mark.parametrize("n_threads", [1, 2])
def test_embeddings(race: Race, n_threads: int) -> None:
    X, y = datasets.sentence_embeddings()[:2]
    solvers = {
        name: functools.partial(LinearDiscriminantAnalysis, name) for name in ("svd", "lsqr")
    }
    models = solvers | {name: CALLS[name] for name in ("fixed", "default")}
    with threadpool_limits(n_threads):
        race.run({name: lambda make=make: make().fit(X, y) for name, make in models.items()}, 5)
    assert race.answers["default"].result_.converged
    peer = race.fastest(solvers)
    race.report(of_scikit_learn={name: race.ratio(name, peer) for name in ("fixed", "default")})


@pytest.mark.parametrize("Estimator", [tr.FisherLDA, tr.TraceRatioLDA])
def test_citeseer(race: Race, Estimator: type) -> None:
    X, y = datasets.citeseer()
    model = Estimator().fit(X, y)
    chosen = {"shrinkage": model.shrinkage_, "shrinkage_target": model.shrinkage_target_}
    jobs = {
        "fixed": lambda: Estimator(**chosen).fit(X, y),
        "default": lambda: Estimator().fit(X, y),
    }
    race.run(jobs, 5)
    assert race.answers["default"].result_.converged
    race.report(in_fixed_fits=race.ratio("default", "fixed"), **chosen)


@pytest.mark.parametrize("name", ["fashion", "signs"])
def test_cost_of_the_path(race: Race, name: str) -> None:
    X, y, X_test, y_test = datasets.reference_split(name)
    default = tr.TraceRatioLDA()
    jobs = {
        "default": lambda: default.fit(X, y),
        "fixed": lambda: tr.TraceRatioLDA(shrinkage=default.shrinkage_).fit(X, y),
    }
    race.run(jobs, 2 if name == "fashion" else 1)
    race.report(
        in_fixed_fits=race.ratio("default", "fixed"),
        shrinkage=default.shrinkage_,
        accuracy=round(default.score(X_test, y_test), 4),
    )


def test_large_sparse_fit(race: Race) -> None:
    """In a process of its own, so that the peak is all its own."""
    command = [sys.executable, __file__]
    race.run({"process": lambda: subprocess.check_output(command, text=True).strip()}, 1)
    race.report(outcome=race.answers["process"])


if __name__ == "__main__":
    X, y = datasets.sparse_counts(200_000, 500_000, 100, 20)
    model = tr.FisherLDA().fit(X, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{model.result_.status.value}, {model.result_.n_passes} passes, peak {peak:.1f} GB")

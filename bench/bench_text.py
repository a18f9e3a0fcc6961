"""Fits of sparse text, beside scikit-learn's linear classifiers and SciPy's conjugate gradients."""

import functools
from typing import Any

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.linear_model import RidgeClassifier
from sklearn.svm import LinearSVC

import datasets
import traceratio as tr
from timing import Race, peak_megabytes

SHRINKAGE = 0.8
# The unit of time is ridge regression's, or this many seconds if that is more.
LEAST_UNIT = 0.1
OURS = {"fixed": functools.partial(tr.FisherLDA, shrinkage=SHRINKAGE), "default": tr.FisherLDA}


def by_scipy(X: Any, y: np.ndarray) -> np.ndarray:
    """Returns Fisher's eigenvalues, by conjugate gradients on the coefficients of the rows."""
    (n, p), (_, codes, counts) = X.shape, np.unique(y, return_inverse=True, return_counts=True)
    X, transposed = scipy.sparse.csr_array(X), scipy.sparse.csr_array(X.T)
    indicators = scipy.sparse.csr_array((counts[codes] ** -0.5, (codes, np.arange(n))))
    within = np.square(X.data).sum() - np.square((indicators @ X).data).sum()
    ridge = SHRINKAGE / (1 - SHRINKAGE) * within / p

    def product(a: np.ndarray) -> np.ndarray:
        image = X @ (transposed @ a)
        return image - image.mean() + ridge * a

    targets = indicators.toarray()
    targets -= targets.mean(axis=1, keepdims=True)
    operator = LinearOperator((n, n), product, dtype=float)
    solutions = np.array([cg(operator, target, rtol=1e-8)[0] for target in targets])
    unexplained = np.linalg.eigvalsh(ridge * targets @ solutions.T)[1:]
    return (1 / unexplained - 1) / (1 - SHRINKAGE)


@pytest.mark.parametrize("longest_ngram", [1, 2])
@pytest.mark.parametrize("name", datasets.TEXTS)
def test_text(race: Race, name: str, longest_ngram: int) -> None:
    X, y, X_test, y_test = datasets.texts(name, longest_ngram)
    models = {"ridge": RidgeClassifier, "svc": LinearSVC} | OURS
    jobs = {key: lambda make=make: make().fit(X, y) for key, make in models.items()}
    race.run({"scipy": lambda: by_scipy(X, y)} | jobs, 3 if len(set(y)) < 10 else 1)
    assert all(race.answers[key].result_.converged for key in OURS)
    assert_allclose(race.answers["fixed"].result_.eigenvalues, race.answers["scipy"], rtol=1e-6)
    unit = max(race.seconds["ridge"], LEAST_UNIT)
    race.report(
        shape=X.shape,
        in_units={key: round(race.seconds[key] / unit, 2) for key in OURS},
        accuracy={key: round(race.answers[key].score(X_test, y_test), 3) for key in models},
        megabytes={key: peak_megabytes(jobs[key]) for key in ("ridge", "fixed", "default")},
    )


@pytest.mark.parametrize("longest_ngram", [1, 2])
@pytest.mark.parametrize("name", datasets.TEXTS)
def test_trace_ratio(race: Race, name: str, longest_ngram: int) -> None:
    X, y, X_test, y_test = datasets.texts(name, longest_ngram)
    models = {"ridge": RidgeClassifier, "ours": tr.TraceRatioLDA}
    race.run({key: lambda make=make: make().fit(X, y) for key, make in models.items()}, 1)
    model = race.answers["ours"]
    assert model.result_.converged
    race.report(
        in_units=round(race.seconds["ours"] / max(race.seconds["ridge"], LEAST_UNIT), 1),
        accuracy=round(model.score(X_test, y_test), 3),
        route=model.result_.route,
    )


@pytest.mark.parametrize("name", ["movies", "R8"])
def test_hashed(race: Race, name: str) -> None:
    """The words of a text are scattered over a million columns, as `HashingVectorizer` does."""
    X, y = datasets.texts(name)[:2]
    places = np.sort(np.random.default_rng(0).choice(2**20, X.shape[1], replace=False))
    parts = X.data, places[X.indices].astype(np.int32), X.indptr
    hashed = scipy.sparse.csr_array(parts, shape=(X.shape[0], 2**20))
    jobs = {"used": lambda: tr.FisherLDA().fit(X, y), "all": lambda: tr.FisherLDA().fit(hashed, y)}
    race.run(jobs, 3)
    found, wanted = (race.answers[key].components_ for key in ("all", "used"))
    assert_allclose(found[:, places], wanted, atol=1e-9)
    race.report(over_used=race.ratio("all", "used"), megabytes=peak_megabytes(jobs["all"]))


def test_ten_times_the_rows(race: Race) -> None:
    jobs = {}
    for n_rows in (20_000, 200_000):
        X, y = datasets.sparse_counts(n_rows, 50_000, 40, 9)
        jobs[str(n_rows)] = lambda X=X, y=y: OURS["fixed"]().fit(X, y)
    race.run(jobs, 3)
    small, large = (race.seconds[key] / race.answers[key].result_.n_passes for key in jobs)
    race.report(each_pass=round(large / small, 1))


@pytest.mark.parametrize("name", ["movies", "R8", "banking77"])
@pytest.mark.parametrize(
    ("solver", "Estimator"), [(tr.fisher, tr.FisherLDA), (tr.trace_ratio, tr.TraceRatioLDA)]
)
def test_public_solvers(race: Race, name: str, solver: Any, Estimator: Any) -> None:
    """They solve the problem that an estimator does at the same shrinkage."""
    X, y, *_ = datasets.texts(name)
    k = min(len(set(y)) - 1, 7)

    def solve() -> tr.Result:
        S = tr.scatter(X, y, shrinkage=SHRINKAGE)
        return solver(S.between, S.within, k)

    race.run({"fit": lambda: Estimator(k, shrinkage=SHRINKAGE).fit(X, y), "solve": solve}, 5)
    assert_allclose(
        race.answers["solve"].eigenvalues, race.answers["fit"].result_.eigenvalues, 1e-6, 1e-12
    )
    race.report(over_the_fit=race.ratio("solve", "fit"))

"""`LinearDiscriminantAnalysis` against the class that it replaces."""

import contextlib
import copy
import importlib.util
import inspect
import pickle
import pickletools
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sklearn
from sklearn.base import clone
from sklearn.covariance import OAS, MinCovDet
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as Theirs
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_limits

from shapes import labelled
from timing import peak_megabytes
from traceratio import LinearDiscriminantAnalysis as Ours
from traceratio._runtime import resources

SETTINGS = [
    {"solver": "svd", "store_covariance": True},
    *({"solver": s, "shrinkage": a} for s in ("lsqr", "eigen") for a in (None, 0.2, "auto")),
]
SHRUNK = [settings for settings in SETTINGS if settings.get("shrinkage")]
# Whether the svd solver divides the pooled scatter by n - g, as older releases do, and not by n.
IS_UNBIASED = Theirs().fit([[-1.0], [1], [3], [5]], [0, 0, 1, 1]).coef_[0, 0] < 3

pytestmark = pytest.mark.filterwarnings("ignore:Only one sample", "ignore:divide by zero")


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """scikit-learn's many small products are slow on more."""
    with threadpool_limits(1):
        yield


def name(settings):
    return "-".join(map(str, settings.values()))


def reference(X, y, **settings):
    """The installed class, brought to the divisor of scikit-learn 1.9."""
    if not IS_UNBIASED or settings.get("solver", "svd") != "svd":
        return Theirs(**settings).fit(X, y)
    model = Theirs(**settings).fit(X, y)
    ratio = len(y) / (len(y) - len(model.classes_))
    logs = np.log(model.priors_)
    logs = np.diff(logs) if len(logs) == 2 else logs
    finite = np.isfinite(logs)
    model.intercept_[finite] += (ratio - 1) * (model.intercept_[finite] - logs[finite])
    model.coef_ *= ratio
    model.scalings_ *= ratio**0.5
    return model


def attributes(model):
    return [key for key in vars(model) if key.endswith("_")]


def assert_close(ours, theirs, tolerance=1e-7):
    """Relative to the largest entry."""
    assert np.shape(ours) == np.shape(theirs)
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale)


def assert_same_model(ours, theirs, X):
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), rtol=0, atol=1e-6)
    if ours.solver != "lsqr":
        assert_close(np.abs(ours.transform(X)), np.abs(theirs.transform(X)), 1e-6)
        assert ours.scalings_.shape == theirs.scalings_.shape
    for key in set(attributes(theirs)) - {"scalings_", "n_features_in_"}:
        assert_close(getattr(ours, key), getattr(theirs, key))


def drawn(rng, n, p, g):
    """Unequal classes with unequal spreads, and new rows whose class is in doubt."""
    y = rng.permutation(np.r_[np.arange(g), np.arange(g), rng.integers(g, size=n - 2 * g)])
    X = rng.standard_normal((n, p)) * rng.uniform(0.5, 2, (g, p))[y]
    X += rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    X += rng.standard_normal((g, p))[y] * 2 / np.sqrt(p)
    X = X * np.exp(rng.standard_normal(p) / 2) + rng.standard_normal(p)
    return X, y, rng.dirichlet(np.ones(n), 30) @ X + rng.standard_normal((30, p)) / 5


@pytest.mark.parametrize("seed", range(40))
def test_same_model_over_shapes_ranks_and_priors(seed):
    rng = np.random.default_rng(seed)
    n, p = [(80, 1), (60, 5), (200, 30), (400, 110), (24, 120), (40, 42), (90, 3)][seed % 7]
    g = int(rng.choice([2, 3, 7]))
    X, y, new = drawn(rng, n, p, g)
    priors = rng.dirichlet(np.full(g, 3)) if rng.random() < 0.5 else None
    if priors is not None and g > 3 and rng.random() < 0.5:
        priors = np.r_[0, priors[1:] / priors[1:].sum()]
    if rng.random() < 0.3:
        y[0] = g - 1
        y[1:][y[1:] == g - 1] = 0
        y[1 : g - 1] = np.arange(1, g - 1)
    is_deficient = p > 4 and rng.random() < 0.4
    if is_deficient:  # in one direction, as two would tie
        X[:, 0] = 2.0 if seed % 2 else X[:, 2] - X[:, 3]
    k = None if rng.random() < 0.5 else 1
    for settings in SETTINGS if n > p and not is_deficient else [SETTINGS[0], *SHRUNK]:
        settings = settings | {"priors": priors, "n_components": k}
        assert_same_model(Ours(**settings).fit(X, y), reference(X, y, **settings), new)


@pytest.mark.parametrize("settings", SHRUNK, ids=name)
@pytest.mark.parametrize("shape", [(30_000, 24, 2), (360, 12, 120)])
def test_large_classes_and_many_classes(rng, settings, shape):
    X, y, new = drawn(rng, *shape)
    X[y == 0, 0] = 3.0
    assert_same_model(Ours(**settings).fit(X, y), reference(X, y, **settings), new)


@pytest.mark.parametrize("shape", [(300, 8, 3), (20, 60, 3)])
@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-4, 1e-7, 1e-11])
@pytest.mark.parametrize("weakness", [1e-3, 3e-6, 1e-9, 0])
def test_rank_cut(rng, shape, tol, weakness):
    X, y, _ = drawn(rng, *shape)
    if shape[0] > shape[1]:
        X[:, 0] = X[:, 1] + X[:, 2] + weakness * (rng.standard_normal(len(y)) + y)
    else:
        X[1], y[1] = X[0] + weakness * rng.standard_normal(shape[1]), y[0]
    ours, theirs = Ours(tol=tol).fit(X, y), reference(X, y, tol=tol)
    # Rounding X alone moves a direction this weak by eps / weakness.
    assert_close(ours.coef_, theirs.coef_, 1e-4 if tol < weakness < 1e-8 else 1e-6)


@pytest.mark.parametrize("shape", [(200, 12, 3), (20, 90, 4), (40, 40, 2)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_singular_covariance(rng, shape, is_weighted):
    X, y, _ = drawn(rng, *shape)
    X[:, 0], X[:, 1] = 1.0, X[:, 2] + X[:, 3]
    priors = np.arange(shape[2]) / np.arange(shape[2]).sum() if is_weighted else None
    ours, theirs = (
        Ours("lsqr", priors=priors).fit(X, y),
        reference(X, y, solver="lsqr", priors=priors),
    )
    # Its cut at eps lets rounding errors through at random, so the reference has a safe one.
    coef = theirs.means_ @ scipy.linalg.pinvh(theirs.covariance_, rtol=1e-11)
    assert_close(ours.coef_, np.diff(coef, axis=0) if shape[2] == 2 else coef)
    assert_close(ours.covariance_, theirs.covariance_)
    for kind in (Ours, Theirs):
        with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
            kind("eigen", priors=priors).fit(X, y)


@pytest.mark.parametrize("unit", [1e-5, 1e-12])
def test_lsqr_drops_only_columns_below_rounding(rng, unit):
    X, y, _ = drawn(rng, 200, 5, 3)
    X[:, -1] *= unit
    ours, theirs = Ours("lsqr").fit(X, y), reference(X, y, solver="lsqr")
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("settings", SETTINGS, ids=name)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_types(rng, settings, n_classes):
    X, y, _ = drawn(rng, 60, 4, n_classes)
    given = [X.astype(np.float32), (9 * X).astype(np.int16), pd.DataFrame(X.astype(np.float32))]
    methods = ["decision_function", "predict_proba", "predict_log_proba", "predict"]
    methods += ["transform"] * (settings["solver"] != "lsqr")
    for training in [*given, X.astype(np.float16)]:
        ours, theirs = Ours(**settings).fit(training, y), reference(training, y, **settings)
        assert sorted(attributes(ours)) == sorted(attributes(theirs))
        for key in attributes(theirs):
            assert np.asarray(getattr(ours, key)).dtype == np.asarray(getattr(theirs, key)).dtype
        for method in methods:
            for new in [*given, X]:
                assert getattr(ours, method)(new).dtype == getattr(theirs, method)(new).dtype


@pytest.mark.parametrize("n_classes", [2, 3])
def test_log_probabilities_bottom_out_alike(rng, n_classes):
    X, y, new = drawn(rng, 60, 4, n_classes)
    ours, theirs = Ours().fit(X, y), reference(X, y)
    assert_close(ours.predict_log_proba(1e6 * new), theirs.predict_log_proba(1e6 * new))


@pytest.mark.parametrize("settings", SETTINGS, ids=name)
@pytest.mark.parametrize("shape", [(24_000, 24, 2), (30, 150, 3)])
def test_containers(rng, settings, shape, tmp_path):
    if shape[0] < shape[1] and settings == {"solver": "eigen", "shrinkage": None}:
        settings = {"solver": "eigen", "shrinkage": 1.0}
    X, y, new = drawn(rng, *shape)
    X[rng.random(X.shape) < 0.7] = 0
    settings = settings | {"priors": rng.dirichlet(np.full(shape[2], 5))}
    np.save(tmp_path / "X.npy", X)
    dense = Ours(**settings).fit(X, y)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for held in scipy.sparse.csc_array(X), mapped, da.from_array(X, (len(X) // 2, -1)):
        model = Ours(**settings).fit(held, y)
        assert_same_model(model, dense, new)
        assert_close(model.covariance_, dense.covariance_)
        assert_close(np.asarray(model.predict_log_proba(held)), dense.predict_log_proba(X), 1e-3)


@pytest.mark.parametrize("settings", SETTINGS, ids=name)
def test_tall_rows_are_not_copied(settings):
    X, y = labelled(60_000, 64, 3)
    model = Ours(**settings, priors=[0.2, 0.3, 0.5])
    assert peak_megabytes(lambda: model.fit(X, y)) < X.nbytes / 4e6


@pytest.mark.parametrize("settings", [SETTINGS[0], *SHRUNK], ids=name)
def test_wide_fit_defers_its_square_matrices(rng, settings):
    X, y, new = drawn(rng, 20, 300, 3)
    model = Ours(**settings).fit(X, y)
    stored = pickle.dumps(model)
    assert len(stored) < 8 * 300**2 / 4
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert [word for word in words if word.startswith(("traceratio", "scipy"))] == ["traceratio"]
    assert not hasattr(clone(model), "covariance_")
    assert hasattr(copy.copy(model), "scalings_") == (settings["solver"] != "lsqr")
    theirs = reference(X, y, **settings)
    X[:] = 0
    assert_same_model(pickle.loads(stored), theirs, new)
    assert_same_model(model, theirs, new)
    assert not hasattr(
        model.set_params(solver="svd", shrinkage=None, store_covariance=False).fit(
            new, np.arange(30) % 2
        ),
        "covariance_",
    )


@pytest.mark.parametrize(("n", "shrinkage"), [(400, None), (30, 0.3), (30, "auto")])
def test_deferred_scalings_complete_the_components(rng, n, shrinkage):
    X, y, _ = drawn(rng, n, 120, 4)
    X[y == 0] += X[y == 1].mean(axis=0) - X[y == 0].mean(axis=0)  # a tie at the last component
    model = Ours("eigen", shrinkage).fit(X, y)
    before = model.transform(X)
    assert_close(model.scalings_.T @ model.covariance_ @ model.scalings_, np.eye(120))
    assert_close(X @ model.scalings_[:, :3], before)


@pytest.mark.parametrize("estimator", [OAS(), MinCovDet(random_state=0)], ids=repr)
def test_covariance_estimator(rng, estimator):
    X, y, new = drawn(rng, 60, 3, 2)
    ours = Ours().fit(pd.DataFrame(X, columns=list("abc")), y)
    ours.set_params(solver="eigen", covariance_estimator=estimator).fit(X, y)
    theirs = reference(X, y, solver="eigen", covariance_estimator=estimator)
    assert_same_model(ours, theirs, new)
    assert sorted(attributes(ours)) == sorted(attributes(theirs))


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "qr"},
        {"tol": -1},
        {"shrinkage": 0.0},
        {"n_components": 3},
        {"priors": [0.5, 0.5]},
        {"priors": [2, -2, 1]},
        {"covariance_estimator": OAS()},
        {"solver": "lsqr", "shrinkage": 0.1, "covariance_estimator": OAS()},
    ],
    ids=name,
)
def test_refusals_match_and_change_nothing(rng, settings):
    X, y, _ = drawn(rng, 60, 4, 3)
    with pytest.raises((ValueError, NotImplementedError)) as theirs:
        Theirs(**settings).fit(X, y)
    model = Ours().fit(X[:, :3], y).set_params(**settings)
    before = pickle.dumps(model)
    with pytest.raises(theirs.type):
        model.fit(X, y)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("settings", [{}, *SETTINGS], ids=name)
@pytest.mark.parametrize("priors", [None, [1, 1, 1], [0, 0.5, 0.5]])
def test_warnings_match(rng, settings, priors):
    X, y, _ = drawn(rng, 60, 4, 2)
    y[0], raised = 2, []
    for kind in (Ours, Theirs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            kind(**settings, priors=priors).fit(X, y[:, None])
        raised.append({(each.category, str(each.message)[:25]) for each in caught})
    assert raised[0] == raised[1]


@pytest.mark.parametrize("shape", [None, (40, 1), (40, 2), (40, 9), (20, 60)])
def test_two_classes_project_with_scikit_learns_sign(rng, shape):
    for _ in range(6):
        X, y = drawn(rng, *shape, 2)[:2] if shape else load_breast_cancer(return_X_y=True)
        for labels in (y, 1 - y):
            ours, theirs = Ours().fit(X, labels), reference(X, labels)
            assert_close(ours.scalings_, theirs.scalings_, 1e-6)
            assert_close(ours.transform(X), theirs.transform(X), 1e-6)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_predictions_follow_a_subclass(rng, n_classes):
    def reversed_model(Base):
        class Reversed(Base):
            def decision_function(self, X):
                return -super().decision_function(X)

        return Reversed("lsqr").fit(X, y)

    X, y, new = drawn(rng, 60, 4, n_classes)
    ours, theirs = reversed_model(Ours), reversed_model(Theirs)
    for rows in (new, da.from_array(new, (7, -1))):
        for method in ("predict", "predict_proba", "predict_log_proba"):
            assert_close(np.asarray(getattr(ours, method)(rows)), getattr(theirs, method)(new))
    assert ours.score(da.from_array(X), y) == theirs.score(X, y)


@pytest.mark.parametrize("solver", ["svd", "lsqr", "eigen"])
def test_one_class_is_certain(rng, solver):
    X = rng.normal(size=(20, 3))
    model = Ours(solver).fit(X, ["only"] * 20)
    assert model.predict_proba(9 * X).tolist() == [[1.0]] * 20
    assert model.predict_log_proba(9 * X).tolist() == [[0.0]] * 20
    assert model.predict(9 * X).tolist() == ["only"] * 20


@pytest.mark.parametrize("seed", range(5))
def test_tied_eigenvalues_of_one_hot_rows(seed):
    X, y = np.eye(200)[np.random.default_rng(seed).integers(0, 200, 30)], np.arange(30) % 3
    ours, theirs = (kind("eigen", "auto").fit(X, y) for kind in (Ours, Theirs))
    vectors = ours.transform(np.eye(200))
    assert_close(vectors.T @ theirs.covariance_ @ vectors, np.eye(2))
    assert_close(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    # Their basis diagonalises the problem, so ours may use only what ties with their first two.
    shares = np.square(theirs.scalings_.T @ theirs.covariance_ @ vectors).sum(axis=1)
    total = sklearn.discriminant_analysis._cov(X, "auto")
    values = np.einsum("jk,jk->k", theirs.scalings_, total @ theirs.scalings_)
    assert shares @ values == pytest.approx(values[:2].sum())


def test_output_names_at_low_rank():
    X, y = load_iris(return_X_y=True)
    frame = Ours().set_output(transform="pandas").fit_transform(X[:, [0, 0]], y)
    assert frame.columns.tolist() == ["lineardiscriminantanalysis0"]


@pytest.mark.parametrize("settings", [SETTINGS[0], *SHRUNK], ids=name)
@pytest.mark.parametrize("n_classes", [2, 20])
def test_sparse_rows_are_made_dense_only_if_they_fit(rng, monkeypatch, settings, n_classes):
    n, p, available = 400, 30_000, 90e6  # a dense copy takes 96 MB
    X = scipy.sparse.random(n, p, 5e-4, "csr", random_state=rng)
    monkeypatch.setattr(resources, "available_memory", lambda: available)

    def fit():
        with contextlib.suppress(resources.InsufficientMemoryError):
            Ours(**settings).fit(X, np.arange(n) % n_classes).covariance_  # noqa: B018

    assert peak_megabytes(fit) < available / 1e6


def test_signature_and_model():
    assert inspect.signature(Ours) == inspect.signature(Theirs)
    X, y = labelled(60, 4, 2)
    model = Ours().fit(X, y)
    model.intercept_ -= 1e3
    assert not model.predict(X).any()


@pytest.mark.parametrize("settings", [{}, {"solver": "eigen", "shrinkage": "auto"}], ids=name)
def test_estimator_checks(settings):
    check_estimator(Ours(**settings), on_skip=None)


SWAPPED = """
import sys, pytest, sklearn.discriminant_analysis as module, traceratio
module.LinearDiscriminantAnalysis = traceratio.LinearDiscriminantAnalysis
sys.exit(pytest.main(sys.argv[1:]))
"""


def test_scikit_learns_own_tests(tmp_path):
    path = importlib.util.find_spec("sklearn.tests.test_discriminant_analysis").origin
    chosen = "not qda"
    if IS_UNBIASED:  # this one asserts the older divisor
        chosen += " and not test_lda_orthogonality"
    command = [sys.executable, "-c", SWAPPED, path, "-qk", chosen, "-pno:cacheprovider"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, f"scikit-learn {sklearn.__version__}\n{run.stdout}{run.stderr}"

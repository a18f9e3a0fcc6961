"""What `ContrastivePCA` and `MarginalFisher` share: the scikit-learn contract and awkward data."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.base import clone
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import datasets
import traceratio as tr
from support import classes, sine

pytestmark = pytest.mark.filterwarnings("error::UserWarning:traceratio|test_")
every_model = pytest.mark.parametrize(
    "model",
    [tr.ContrastivePCA(3), tr.MarginalFisher(3), tr.MarginalFisher(3, orthonormal=True)],
    ids=repr,
)


class CountingFromZero(tr.ContrastivePCA):
    """Some checks label their rows 1 and 2, which `ContrastivePCA` must refuse.

    In scikit-learn 1.9 they are `check_estimators_dtypes` and `check_fit2d_1feature`.
    """

    def fit(self, X, y):
        return super().fit(X, None if y is None else np.asarray(y) - np.asarray(y).min())


@pytest.mark.filterwarnings("default")
@parametrize_with_checks(
    [CountingFromZero(), tr.MarginalFisher(), tr.MarginalFisher(orthonormal=True)]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@every_model
def test_frames_pipelines_pickles_and_plots(model):
    X, y = classes(100, 6, 2)
    frame = pd.DataFrame(X, columns=list("abcdef"), index=np.arange(100) + 7)
    model = clone(model).set_output(transform="pandas")
    scores = model.fit_transform(frame, y)
    assert scores.columns.tolist() == [f"{type(model).__name__.lower()}{i}" for i in range(3)]
    assert scores.index.equals(frame.index)
    np.testing.assert_allclose(scores, (X - X.mean(axis=0)) @ model.components_.T, atol=1e-12)
    assert b"_estimators" not in pickle.dumps(model)
    assert pickle.loads(pickle.dumps(model)).transform(frame).equals(scores)
    assert len(tr.plot.projection(model, frame, y).collections) == 2
    assert make_pipeline(model, KNeighborsClassifier(1)).fit(frame, y).score(frame, y) == 1


@every_model
@pytest.mark.parametrize("shape", [(200, 12), (40, 300)])
def test_result_is_the_same_in_any_form(model, shape):
    X, y = classes(*shape, 2)
    X = X.astype(np.float32).astype(float)
    expected = clone(model).fit(X, y).components_.T
    for other in (X.astype(np.float32), scipy.sparse.csc_matrix(X), X * 1e9, X * 1e-9, X + 1e7):
        assert sine(clone(model).fit(other, y).components_.T, expected) < 1e-5
    padded = clone(model).fit(np.hstack([X, np.full((len(X), 50), 0.1)]), y).components_.T
    assert not padded[shape[1] :].any()
    assert sine(padded[: shape[1]], expected) < 1e-6


@every_model
def test_missing_values_are_refused(model):
    X, y = classes(50, 4, 2)
    fitted = clone(model).fit(frame := pd.DataFrame(X, columns=list("abcd")), y)
    frame.loc[3, "c"] = np.nan
    for call in (lambda: clone(model).fit(frame, y), lambda: fitted.transform(frame)):
        with pytest.raises(ValueError, match="'c'"):
            call()
    with pytest.raises(ValueError, match="masked"):
        clone(model).fit(np.ma.masked_less(X, 0), y)


@every_model
def test_shrinkage_can_be_passed_back(model):
    X, y = classes(200, 12, 2)
    X[:, 0] = 1
    first = clone(model).fit(X, y)
    second = clone(model).set_params(shrinkage=first.shrinkage_).fit(X, y)
    np.testing.assert_array_equal(first.components_, second.components_)


@every_model
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("n_rows", "n_columns"), [(200, 12), (60, 100)])
def test_components_avoid_null_directions(model, dtype, form, n_rows, n_columns, rng):
    """One direction holds all the signal, so a null direction would be the best next choice."""
    y = np.arange(n_rows) % 2
    factors = rng.normal(size=(n_rows, 5))
    factors[:, 0] *= 1 + 30 * y if isinstance(model, tr.ContrastivePCA) else 0.01
    factors[:, 0] += 10 * y
    mixing = scipy.linalg.orth(rng.normal(size=(n_columns, 5)))
    X = form((factors @ mixing.T + 3).astype(dtype))
    assert sine(clone(model).fit(X, y).components_.T, mixing) < 1e-3
    assert len(clone(model).set_params(n_components=8).fit(X, y).components_) == 5


@every_model
def test_sparse_data_stay_sparse(model):
    X, y = datasets.sparse_counts(3000, 20_000, 10, 2)
    X.resize(3000, 1 << 18)
    tracemalloc.start()
    clone(model).fit(X, y).transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2


@every_model
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"n_components": 7}, "n_features=6"),
        ({"n_components": 0}, "n_components"),
        ({"shrinkage": 1.5}, "shrinkage"),
        ({"shrinkage": "cv"}, "shrinkage"),
    ],
)
def test_refused_fit_changes_nothing(model, setting, message):
    model = clone(model).fit(*classes(50, 9, 2))
    with pytest.raises(ValueError, match=message):
        model.set_params(**setting).fit(*classes(50, 6, 2))
    assert model.n_features_in_ == len(model.mean_) == model.components_.shape[1] == 9

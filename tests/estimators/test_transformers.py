"""What `ContrastivePCA` and `MarginalFisher` share: the scikit-learn contract and awkward data."""

import pickle
import tracemalloc
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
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
    [
        tr.ContrastivePCA(3),
        tr.ContrastivePCA(3, orthonormal=False),
        tr.MarginalFisher(3),
        tr.MarginalFisher(3, orthonormal=True),
    ],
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
    [
        Model(orthonormal=orthonormal)
        for Model in (CountingFromZero, tr.MarginalFisher)
        for orthonormal in (False, True)
    ]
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
def test_shuffled_dask_rows_keep_their_labels(model, rng):
    X, y = classes(600, 4, 2)
    X[y == 1, 0] *= 5
    columns = list("abcd")
    frame = pd.DataFrame(X, columns=columns).assign(label=y, id=rng.permutation(600))
    shuffled = dd.from_pandas(frame, npartitions=6).shuffle("id")
    model = clone(model).set_params(shrinkage=0.5)
    expected = clone(model).fit(X, y)
    model.fit(shuffled[columns], shuffled.label)
    assert model.ratio_ == pytest.approx(expected.ratio_)
    np.testing.assert_allclose(model.components_, expected.components_, atol=1e-7)
    assert model.feature_names_in_.tolist() == columns
    with pytest.raises(ValueError, match="same order"):
        model.transform(shuffled[columns[::-1]])


@pytest.mark.parametrize("Model", [tr.ContrastivePCA, tr.MarginalFisher])
@pytest.mark.parametrize(
    "lazy",
    [
        lambda X: da.from_array(X, chunks=(30, 2)),
        lambda X: da.from_array(X, chunks=(30, -1)).map_blocks(scipy.sparse.csr_array),
        lambda X: dd.from_pandas(pd.DataFrame(X), npartitions=3),
        lambda X: dd.from_pandas(pd.DataFrame(X), npartitions=3).to_dask_array(),
        np.asarray,
    ],
    ids=["array", "sparse blocks", "frame", "unknown chunks", "only y"],
)
def test_dask_input_gives_an_array_in_memory(Model, lazy):
    X, y = classes(100, 5, 2)
    scores = Model().fit_transform(lazy(X), da.from_array(y, chunks=40))
    assert type(scores) is np.ndarray
    np.testing.assert_allclose(scores, Model().fit_transform(X, y), atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("Model", "n"), [(tr.ContrastivePCA, 200_000), (tr.MarginalFisher, 2000)])
def test_mean_of_float32_rows(form, Model, n, rng):
    X = rng.normal(1000, 1, (n, 3)).astype(np.float32)
    model = Model().fit(form(X), np.arange(n) % 2)
    np.testing.assert_allclose(model.mean_, X.mean(axis=0, dtype=np.float64), rtol=1e-11)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_stored_transformers_keep_working():
    stored = pickle.loads((Path(__file__).parents[1] / "format_3_transformers.pickle").read_bytes())
    X, y = classes(60, 5, 2)
    assert repr(stored["contrastive"][0]) == "ContrastivePCA()"
    assert stored["contrastive"][0].get_params()["orthonormal"] is True
    for model, scores in stored.values():
        np.testing.assert_allclose(model.transform(X), scores, atol=1e-12)
        model.set_params(shrinkage=model.shrinkage_)
        for refitted in (clone(model), model):
            np.testing.assert_allclose(refitted.fit_transform(X, y), scores, atol=1e-7)


@every_model
def test_missing_values_are_refused(model):
    X, y = classes(50, 4, 2)
    fitted = clone(model).fit(frame := pd.DataFrame(X, columns=list("abcd")), y)
    frame.loc[3, "c"] = np.nan
    for table in (frame, dd.from_pandas(frame, npartitions=2)):
        with pytest.raises(ValueError, match="'c'"):
            clone(model).fit(table, y)
        with pytest.raises(ValueError, match="'c'"):
            fitted.transform(table)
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

"""Every container and type gives the answer of plain float64 arrays."""

import functools
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import ClassifierMixin

import traceratio as tr
from support import classes, dense
from traceratio._data import labelled_rows

# Small whole numbers, which every type holds exactly; most are zero.
X, y = classes(90, 5, 3)
X, WEIGHTS = np.round(3 * X - 1).clip(0), np.arange(90.0) % 4
NAMES = ["Iris setosa (Linnaeus)", "Iris versicolor (Linnaeus)", "Iris virginica (Linnaeus)"]
NUMBERS = ["f8", "f4", "f2", ">f8", ">f4", "g", "i1", "u1", "i2", ">u2", "i4", "u8", "?", "O"]
PANDAS = ["f8", "f4", "f2", "i8", "?", "O", "Float64", "Float32", "Int16", "boolean", "category"]
PANDAS += ["float32[pyarrow]", "int64[pyarrow]", pd.SparseDtype("f4", 0), pd.SparseDtype("i8", 1)]
COMMON = ["f8", "f4", "i2"]


@pytest.fixture(autouse=True)
def one_dask_thread():
    with dask.config.set(scheduler="sync"):
        yield


def in_pandas(values):
    return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)


def in_polars(values):
    return pl.Series(values) if values.ndim == 1 else pl.DataFrame(values, orient="row")


def in_arrow(values):
    return pa.array(values) if values.ndim == 1 else pa.table(in_pandas(values).rename(columns=str))


def in_dask_frame(values):
    return dd.from_pandas(in_pandas(values), npartitions=1 + values.ndim)


def in_dask(values):
    return da.from_array(values, chunks=(25 * values.ndim, 3)[: values.ndim])


def as_type(values, dtype):
    return values.astype(dtype)


def as_pandas_type(values, dtype):
    return in_pandas(values).astype(dtype)


def mixed_frame(values):
    return pd.DataFrame(values).astype({0: "f4", 1: "Int8", 2: pd.SparseDtype("f8", 0)})


def sparse_and_dense_frame(values):
    return pd.DataFrame(values).astype(dict.fromkeys(range(4), pd.SparseDtype("f8", 0)))


CONTAINERS = {
    "list": np.ndarray.tolist,
    "masked": np.ma.array,
    "pandas": in_pandas,
    "polars": in_polars,
    "arrow": in_arrow,
    "xarray": xr.DataArray,
    "lazy xarray": lambda values: xr.DataArray(values).chunk(40),
    "dask": in_dask,
    "dask frame": in_dask_frame,
}
TABLES = {
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "dask of csr": lambda values: in_dask(values).map_blocks(scipy.sparse.csr_matrix),
    "mixed frame": mixed_frame,
    "sparse and dense frame": sparse_and_dense_frame,
}


def cases(containers):
    return [
        pytest.param(
            lambda values, dtype, wrap=wrap: wrap(values.astype(dtype)), t, id=f"{name}-{t}"
        )
        for name, wrap in containers.items()
        for t in COMMON
    ]


ANY_SHAPE = [(as_type, t) for t in NUMBERS] + [(as_pandas_type, t) for t in PANDAS]
ANY_SHAPE += cases(CONTAINERS)


def answers(X, y, weights):
    S = tr.scatter(X, y, sample_weight=weights)
    found = [dense(S.between), dense(S.within), dense(tr.covariance(X, sample_weight=weights))]
    for Estimator in (tr.FisherLDA, tr.TraceRatioLDA):
        model = Estimator(1, shrinkage=0.1).fit(X, y, weights)
        found += [model.coef_, np.asarray(model.predict(X)).astype(float)]
    return found


@pytest.mark.parametrize(
    ("role", "store", "dtype"),
    [
        pytest.param(
            role, *getattr(case, "values", case), id=f"{role}-{getattr(case, 'id', case[1])}"
        )
        for role in ("X", "y", "weights")
        for case in ANY_SHAPE + (cases(TABLES) if role == "X" else [])
    ],
)
def test_same_answer_as_float64(role, store, dtype):
    plain = {"X": X, "y": y.astype(float), "weights": WEIGHTS}
    if dtype in ("?", "boolean"):
        plain[role] = plain[role].clip(max=1)
    stored = plain | {role: store(plain[role].copy(), dtype)}
    for found, wanted in zip(answers(**stored), answers(**plain), strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-10)


def string_dtype(**options):
    if not hasattr(np.dtypes, "StringDType"):
        pytest.skip("Needs NumPy 2.")
    return np.dtypes.StringDType(**options)


LABELS = {
    "StringDType": lambda: np.array(NAMES, string_dtype()),
    "unicode": lambda: np.array(NAMES),
    "bytes": lambda: np.array(NAMES, "S"),
    "objects": lambda: np.array(NAMES, object),
    "dates": lambda: np.array(["1999", "2000", "2024"], "M8[ns]"),
    "all of int8": lambda: np.array([-100, 3, 75], "i1"),
    "top of uint64": lambda: np.array([2**64 - 9, 2**64 - 2, 2**64 - 1], "u8"),
    "ends of int64": lambda: np.array([-(2**63), 0, 2**63 - 1]),
}


@pytest.mark.parametrize("wrap", [np.asarray, in_dask])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type(kind, wrap):
    names = LABELS[kind]()
    wanted = tr.FisherLDA(shrinkage=0.1).fit(X, y, WEIGHTS)
    fitted = tr.FisherLDA(shrinkage=0.1).fit(wrap(X), wrap(names[y]), WEIGHTS)
    stepped = tr.FisherLDA(shrinkage=0.1)
    for rows in (y == 2, y < 2):
        stepped.partial_fit(wrap(X[rows]), wrap(names[y[rows]]), sample_weight=WEIGHTS[rows])
    for model in (fitted, stepped):
        assert model.classes_.dtype == names.dtype
        assert_allclose(model.means_, wanted.means_)
        assert model.predict(X).tolist() == names[wanted.predict(X)].tolist()


@pytest.mark.parametrize(
    "wrap",
    [
        *(CONTAINERS[name] for name in ("list", "polars", "arrow", "xarray", "dask frame")),
        functools.partial(pd.Series, dtype="string"),
        functools.partial(pd.Categorical, categories=[*NAMES[::-1], "unused"]),
        functools.partial(pl.Series, dtype=pl.Enum(NAMES[::-1])),
    ],
)
@pytest.mark.parametrize("table", [np.asarray, in_dask_frame])
def test_strings_in_any_container(wrap, table):
    S = tr.scatter(table(X), wrap(np.array(NAMES)[y]))
    assert S.classes.tolist() == NAMES
    assert_allclose(S.means, tr.scatter(X, y).means)


@pytest.mark.parametrize("wrap", [np.asarray, in_dask])
def test_score_of_long_strings_and_one_weight_for_all(wrap):
    labels = wrap(LABELS["StringDType"]()[y])
    model = tr.FisherLDA(shrinkage=0.1).fit(wrap(X), labels, da.ones(()))
    assert model.score(wrap(X), labels) == tr.FisherLDA(shrinkage=0.1).fit(X, y).score(X, y)


@pytest.mark.parametrize("names", [[-1, 2**63, 2**63 + 1], ["a", "a\0", "b"]])
def test_labels_that_numpy_would_merge(names):
    S = tr.scatter(X, [names[code] for code in y])
    assert S.classes.tolist() == names
    assert_allclose(S.means, tr.scatter(X, y).means)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.array(["a", "b", None] * 30, string_dtype(na_object=None)),
        lambda: np.array(["a", "b", np.nan] * 30, string_dtype(na_object=np.nan)),
        lambda: np.array([1, 2, np.inf] * 30, object),
        lambda: in_dask(np.ma.masked_equal(y, 2)),
    ],
)
def test_missing_labels(make):
    with pytest.raises(ValueError, match="missing"):
        tr.scatter(X, make())


def test_numbers_among_bytes_are_refused():
    with pytest.raises(TypeError, match="one type"):
        tr.scatter(X, [1, b"1", 2] * 30)


@pytest.mark.parametrize(
    ("store", "dtype"),
    [
        *((as_type, dtype) for dtype in (">f4", "f2", ">f2")),
        *((as_pandas_type, t) for t in ("f2", "Float32", "float32[pyarrow]", "Sparse[float32]")),
        (lambda values, dtype: in_dask(values.astype(dtype)), "f2"),
        (lambda values, dtype: in_dask_frame(values).astype(dtype), "Float32"),
        (lambda values, dtype: list(values.astype(dtype)), "f2"),
        (lambda values, dtype: in_pandas(values).astype({5: dtype}), "f4"),
        (lambda values, dtype: in_polars(values).cast({"column_5": dtype}), pl.Float32),
    ],
)
def test_rounding_of_collinear_columns_is_not_taken_for_signal(store, dtype):
    # The offset makes float32 round coarsely enough to matter; float16 does so without.
    free = classes(90, 5, 3)[0] + (0 if "f2" in str(dtype) else 300)
    collinear = np.column_stack([free, free[:, 0] + free[:, 1]])
    wanted = tr.TraceRatioLDA(shrinkage=None).fit(collinear, y).coef_
    found = tr.TraceRatioLDA(shrinkage=None).fit(store(collinear, dtype), y).coef_
    assert_allclose(found, wanted, atol=0.01)


def test_a_coarse_column_does_not_blur_the_others():
    frame = pd.DataFrame(X).astype({0: "f2"})
    frame[1] += 1e6
    found, wanted = (tr.FisherLDA(shrinkage=None).fit(data, y).coef_ for data in (frame, X))
    assert_allclose(found, wanted, atol=1e-7)


def test_rounding_does_not_make_a_matrix_indefinite(rng):
    root = rng.normal(size=(12, 9))
    B = root @ root.T
    found, wanted = (tr.trace_ratio(np.eye(12), B.astype(t), 8).rho for t in ("f2", "f8"))
    assert found == pytest.approx(wanted, 0.01)


@pytest.mark.parametrize("n_dense", [0, 2])
def test_sparse_frames_stay_sparse(n_dense, rng):
    matrix = scipy.sparse.random(4000, 500, 0.002, "csc", random_state=rng)
    frame = pd.DataFrame(matrix.toarray()).astype(pd.SparseDtype("f8", 0))
    for column in range(n_dense):
        frame[column] = frame[column].sparse.to_dense()
    labels = np.arange(4000) % 2
    tracemalloc.start()
    means = tr.scatter(frame, labels, precompute=False).means
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.size  # an eighth of the dense array
    assert_allclose(means, tr.scatter(matrix, labels).means)


def test_missing_values_in_frames_are_refused_and_left_alone():
    gaps = pd.DataFrame(np.where(X > 0, X, np.nan))
    with pytest.raises(ValueError, match="NaN.*fillna"):
        tr.scatter(gaps.astype("Sparse[float64]"), y)
    assert_allclose(
        tr.scatter(gaps.astype("Sparse[float64]").fillna(0), y).means, tr.scatter(X, y).means
    )
    nullable = gaps.astype("Float32")
    with pytest.raises(ValueError, match="NaN"):
        tr.scatter(nullable, y)
    assert_array_equal(nullable.isna(), X == 0)


@pytest.mark.parametrize("Estimator", [tr.FisherLDA, tr.LinearDiscriminantAnalysis])
def test_containers_that_hold_no_array_name_the_remedy(Estimator):
    X, y = np.arange(12.0).reshape(6, 2) ** 2, np.arange(6) % 2
    with pytest.raises(TypeError, match="collect"):
        Estimator().fit(in_polars(X).lazy(), y)
    with pytest.raises(TypeError, match="priors must be a list"):
        Estimator(priors={0: 0.5, 1: 0.5}).fit(X, y)


def with_a_null(values):
    """In two chunks, dictionary-encoded. The first entry is null."""
    values = [None, *values.tolist()[1:]]
    return pa.chunked_array([values[:40], values[40:]]).dictionary_encode()


@pytest.mark.parametrize("wrap", [lambda chunks: chunks, pd.arrays.ArrowExtensionArray])
def test_nulls_in_arrow_dictionaries_are_refused(wrap):
    model = tr.FisherLDA(shrinkage=0.1).fit(X, y)
    for labels in (y, np.array(NAMES)[y]):
        with pytest.raises(ValueError, match="missing labels"):
            tr.scatter(X, wrap(with_a_null(labels)))
    with pytest.raises(ValueError, match="missing labels"):
        model.score(X, wrap(with_a_null(y)))
    with pytest.raises((ValueError, TypeError), match="sample_weight must"):
        tr.scatter(X, y, sample_weight=wrap(with_a_null(WEIGHTS)))


def test_arrow_dictionaries_as_columns():
    table = pa.table({"a": X[:, 0], "b": pa.chunked_array([X[:, 1]]).dictionary_encode()})
    assert_allclose(tr.scatter(table, y).means, tr.scatter(X[:, :2], y).means)
    with pytest.raises(ValueError, match="NaN.*column 'c'"):
        tr.scatter(table.append_column("c", with_a_null(X[:, 2])), y)


def test_names_in_pandas_are_not_taken_for_attributes():
    names = ["_mask", "schema", "column_names", "dtype", "chunks"]
    frame = pd.DataFrame(X, columns=names)
    index = ["_mask", *range(89)]
    labels, weights = pd.Series(y + 1, index), pd.Series(WEIGHTS + 1, index)
    wanted = tr.FisherLDA(shrinkage=0.1).fit(X, y, WEIGHTS + 1)
    model = tr.FisherLDA(shrinkage=0.1).fit(frame, labels, weights)
    assert_allclose(model.predict_proba(frame), wanted.predict_proba(X))
    lazy = dd.from_pandas(frame, npartitions=2)
    assert_allclose(model.fit(lazy, y, WEIGHTS + 1).coef_, wanted.coef_)


@pytest.mark.parametrize("Estimator", [tr.FisherLDA, tr.LinearDiscriminantAnalysis])
@pytest.mark.parametrize("kind", [*LABELS, "integer objects", "float objects"])
def test_score_takes_the_labels_that_fit_takes(Estimator, kind):
    objects = {"integer objects": [1, 2, 2**70], "float objects": [1.0, 2.0, 3.0]}
    labels = (LABELS[kind]() if kind in LABELS else np.array(objects[kind], object))[y]
    wanted = np.average(Estimator().fit(X, y).predict(X) == y, weights=WEIGHTS)
    assert Estimator().fit(X, labels).score(X, labels, WEIGHTS) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "Estimator", [tr.FisherLDA, tr.TraceRatioLDA, tr.LinearDiscriminantAnalysis]
)
def test_mne_finds_the_inherited_score(Estimator):
    class Mine(Estimator):
        def score(self, X, y):
            return -super().score(X, y)

    assert Estimator.score is ClassifierMixin.score
    labels = np.array([1, 2, 2**70], object)[y]
    assert Mine().fit(X, labels).score(X, labels) == -Estimator.score(Estimator().fit(X, y), X, y)


def test_score_of_other_labels():
    model = tr.FisherLDA().fit(X, y)
    assert model.score(X, y.astype(float)) == model.score(X, y) > 0.4
    assert model.score(X, y + 3) == 0
    with pytest.raises(ValueError, match="another type"):
        model.score(X, y.astype(str))
    with pytest.raises(ValueError, match="continuous"):
        model.score(X, y + 0.5)


FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "dask": functools.partial(dd.from_pandas, npartitions=2),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, "text"])
def test_errors_name_the_column(kind, bad):
    clean = pd.DataFrame(X, columns=list("abcde"))
    column = [bad] * 90 if bad == "text" else [*X[:-1, 3], bad]
    frame, fitted = FRAMES[kind](clean.assign(d=column)), tr.FisherLDA().fit(clean, y)
    for call in (
        tr.scatter,
        tr.FisherLDA().fit,
        tr.TraceRatioLDA().partial_fit,
        tr.LinearDiscriminantAnalysis().fit,
        fitted.score,
        lambda frame, _: tr.covariance(frame),
        lambda frame, _: tr.graph_scatter(getattr(frame, "compute", lambda: frame)(), np.eye(90)),
        lambda frame, _: np.asarray(fitted.transform(frame)),
    ):
        with pytest.raises(ValueError, match="in the column 'd'"):
            call(frame, y)


def test_errors_name_only_a_few_columns():
    frame = pd.DataFrame(np.zeros((90, 9))).astype(pd.SparseDtype("f8", 0))
    frame[list(range(2, 9))] = pd.DataFrame(np.where(np.eye(90, 7), np.inf, 0)).astype(
        frame.dtypes[0]
    )
    with pytest.raises(ValueError, match="columns 2, 3, 4, 5, 6 and 2 more"):
        tr.scatter(frame, y)


def test_the_advice_for_a_single_row_works():
    model = tr.FisherLDA().fit(X, y)
    with pytest.raises(ValueError, match=r"X.reshape\(1, -1\) if it is one sample"):
        model.predict(X[0])
    assert model.predict(X[0].reshape(1, -1)) == model.predict(X)[0]


@pytest.mark.parametrize("wrap", [np.asarray, in_dask])
@pytest.mark.parametrize("names", [[3, 4, 5], NAMES])
def test_classes_of_weight_zero_are_kept_on_request(wrap, names):
    data = wrap(X), wrap(np.array(names)[y]), wrap(y != 1)
    rows, kept = labelled_rows(*data, keep_empty_classes=True)
    assert kept.tolist() == names
    assert rows.statistics().counts.tolist() == [30, 0, 30]
    assert labelled_rows(*data)[1].tolist() == names[::2]
    with pytest.raises(ValueError, match="Every sample weight is zero"):
        labelled_rows(*data[:2], np.zeros(90), keep_empty_classes=True)

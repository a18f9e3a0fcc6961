"""What users do with a Dask frame before they fit, crossed with where the frame came from."""

import itertools
import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import traceratio as tr
from support import classes
from traceratio._data import as_groups

X, y = classes(120, 3)
COLUMNS, MEANS = list("abc"), tr.scatter(X, y).means
TABLE = pd.DataFrame(X, columns=COLUMNS).assign(id=np.arange(120), y=y, kind=np.arange(120) % 5)
MIXED, KINDS = TABLE.sample(frac=1, random_state=0), pd.DataFrame({"kind": range(5), "extra": 1.0})
LOCAL = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
LOCAL["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def shuffling_on_disk():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "disk"}):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, d = tmp_path_factory.mktemp("table"), dd.from_pandas(TABLE, 3)
    TABLE.to_csv(folder / "whole.txt", index=False)
    d.to_csv(folder / "*.csv", index=False)
    d.to_json(folder / "*.json", double_precision=15)
    d.to_parquet(folder / "parquet")
    return folder


def pieces():
    return [dask.delayed(TABLE[i : i + 40].reset_index)(drop=True) for i in (0, 40, 80)]


SOURCES = {
    "pandas": lambda folder: dd.from_pandas(TABLE, 3),
    "repartitioned": lambda folder: dd.from_pandas(TABLE, 3).repartition(npartitions=5),
    "parquet": lambda folder: dd.read_parquet(folder / "parquet"),
    "one csv": lambda folder: dd.read_csv(folder / "whole.txt"),
    "csv": lambda folder: dd.read_csv(folder / "*.csv"),
    "json": lambda folder: dd.read_json(folder / "*.json"),
    "delayed": lambda folder: dd.from_delayed(pieces()),
}
# Their indexes start again in each partition. Once persisted, they look just like a merge's result.
RENUMBERED = {"csv", "json", "delayed"}


def both(d):
    return d[COLUMNS], d.y


def persisted_apart(d):
    return d[COLUMNS].persist(), d.y.persist()


def standardised_and_back(d):
    return d[COLUMNS] - d[COLUMNS].mean() + X.mean(axis=0)


def sorted_join(d):
    extra = dd.from_pandas(TABLE[["id"]].assign(extra=1.0).set_index("id"), 2)
    return d.set_index("id", sorted=True).join(extra)


PROGRAMS = {
    "columns": both,
    "arrays": lambda d: (d[COLUMNS].to_dask_array(), d.y.to_dask_array()),
    "X computed": lambda d: (d[COLUMNS].compute(), d.y),
    "y in pandas": lambda d: (d[COLUMNS], TABLE.y),
    "y in NumPy": lambda d: (d.persist()[COLUMNS], y),
    "left merge": lambda d: (d.merge(KINDS, how="left", on="kind")[COLUMNS], TABLE.y),
    "sorted join": lambda d: (sorted_join(d)[COLUMNS], TABLE.y),
    "shuffled": lambda d: both(d.shuffle("kind")),
    "persisted together": lambda d: dask.persist(*both(d)),
    "persisted apart": persisted_apart,
    "persisted twice": lambda d: persisted_apart(d.persist()),
    "persisted X": lambda d: (d[COLUMNS].persist(), d.y.compute()),
}
HIDES_ITS_SOURCE = {"persisted together", "persisted apart", "persisted twice", "persisted X"}
# Dask itself cannot compute some columns of small Parquet files once it has persisted them.
BROKEN_IN_DASK = {(program, "parquet") for program in HIDES_ITS_SOURCE - {"persisted twice"}}


def outcome(data):
    """Returns "refused", "warned", "right" or "wrong", and the means if there are any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            means = tr.scatter(*data).means
        except ValueError as error:
            assert "cannot be paired" in str(error)
            return "refused", None
    if doubts := [each for each in caught if "may not be in the same order" in str(each.message)]:
        assert [each.filename for each in doubts] == [__file__]
        return "warned", means
    return "right" if np.allclose(means, MEANS) else "wrong", means


@pytest.mark.parametrize(
    ("program", "source"), sorted(set(itertools.product(PROGRAMS, SOURCES)) - BROKEN_IN_DASK)
)
def test_correct_programs_get_the_right_answer(program, source, folder):
    verdict, means = outcome(PROGRAMS[program](SOURCES[source](folder)))
    is_unknowable = source in RENUMBERED and program in HIDES_ITS_SOURCE
    assert verdict == ("warned" if is_unknowable else "right")
    assert_allclose(means, MEANS)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("unit", "zone"), [("s", None), ("ns", "UTC")])
def test_equal_times_in_other_units_are_one_index(unit, zone, tmp_path):
    times = pd.date_range("2020", periods=120, freq="h", tz=zone)
    dd.from_pandas(TABLE.set_index(times.as_unit("us")), 3).to_parquet(tmp_path)
    stored, labels = dd.read_parquet(tmp_path)[COLUMNS], TABLE.y.set_axis(times.as_unit(unit))
    assert_allclose(tr.scatter(stored, labels).means, MEANS)
    assert outcome((stored, labels[::-1]))[0] == "refused"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", ["date32", "date64", "timestamp[s, tz=UTC]", "duration[ms]"])
@pytest.mark.parametrize("has_null", [False, True])
def test_index_of_arrow_dates_or_times(dtype, has_null):
    days = pd.Series(pd.date_range("2020", periods=120))
    days = (days - days[0] if "duration" in dtype else days).astype(f"{dtype}[pyarrow]")
    table = TABLE.set_index(days.where(days.index >= has_null))
    d = dd.from_map(lambda first: table.iloc[first : first + 40], [0, 40, 80])
    assert_allclose(tr.FisherLDA().fit(d[COLUMNS], d.y).means_, MEANS)
    assert outcome((d[COLUMNS], table.y[::-1]))[0] == "refused"


def test_other_rows_that_correspond(folder):
    mixed, array = dd.from_pandas(MIXED, 3, sort=False), da.from_array(X, chunks=(40, 1))
    named = TABLE.set_index(TABLE.id.astype(str).astype(object).rename(None))
    d = SOURCES["csv"](folder)
    u, s, vt = da.linalg.svd(array.rechunk((40, 3)))
    for data in (
        (standardised_and_back(d), y),
        (d[COLUMNS].repartition(npartitions=1).repartition(npartitions=4), y),
        (sorted_join(d)[COLUMNS], y),
        (d.set_index("id")[COLUMNS], TABLE.y),
        dask.persist(*both(mixed)),
        (mixed[COLUMNS], dd.from_pandas(MIXED.y, 7, sort=False)),
        (mixed[COLUMNS], MIXED.y),
        (mixed[COLUMNS].reset_index(drop=True), MIXED.y.to_numpy()),
        (dd.from_pandas(named[COLUMNS], 2, sort=False), named.y),
        (dd.from_pandas(named[COLUMNS], 2, sort=False), TABLE.y),
        (SOURCES["csv"](folder)[COLUMNS], SOURCES["json"](folder).y),
        (dd.from_pandas(TABLE[COLUMNS], 3), TABLE.set_index(["kind", "id"]).y),
        (array.rechunk(-1).rechunk((25, 2)), da.from_array(y, 7).rechunk(-1).rechunk(50)),
        (array[MIXED.id.values], da.from_array(y, 50)[MIXED.id.values]),
        (dd.from_dask_array((u * s) @ vt), y),
    ):
        assert outcome(data)[0] == "right"


def merged(d, **keywords):
    labels = dd.from_pandas(MIXED[["id", "y"]], 2, sort=False)
    return d[["id", *COLUMNS]].merge(labels, on="id", **keywords)


SHUFFLES = {
    "merge": lambda d: merged(d, broadcast=False),
    "broadcast": lambda d: merged(d, broadcast=True),
    "shuffle": lambda d: d.shuffle("id"),
    "tied index": lambda d: d.shuffle("id").set_index("kind"),
}
SEPARATE_RUNS = {
    "X as an array": lambda d: (d[COLUMNS].to_dask_array(), d.y),
    "arrays": lambda d: (d[COLUMNS].to_dask_array(), d.y.to_dask_array()),
    "y computed": lambda d: (d[COLUMNS], d.y.compute()),
    "y in NumPy": lambda d: (d[COLUMNS], d.y.compute().to_numpy()),
    "X computed": lambda d: (d[COLUMNS].compute(), d.y),
    "persisted apart": persisted_apart,
}


@pytest.mark.parametrize(
    ("shuffle", "source", "method"),
    [
        ("merge", "csv", "tasks"),
        ("broadcast", "parquet", "tasks"),
        ("shuffle", "csv", "disk"),
        ("tied index", "pandas", "disk"),
    ],
)
def test_separate_runs_of_a_shuffle_are_never_silently_wrong(shuffle, source, method, folder):
    with dask.config.set({"dataframe.shuffle.method": method}):
        for name, take in SEPARATE_RUNS.items():
            assert outcome(take(SHUFFLES[shuffle](SOURCES[source](folder))))[0] != "wrong", name


@pytest.mark.parametrize("program", SEPARATE_RUNS)
def test_separate_runs_of_a_merge_are_warned_of_and_the_remedy_works(program):
    d, take = SHUFFLES["merge"](dd.from_pandas(TABLE, 3)), SEPARATE_RUNS[program]
    assert outcome(take(d))[0] == "warned"
    remedied = both if program == "persisted apart" else take
    assert outcome(remedied(d.persist()))[0] == "right"


def test_separate_runs_on_a_cluster_are_warned_of():
    with (
        Client(processes=False, n_workers=2, **LOCAL) as client,
        dask.config.set({"scheduler": client, "dataframe.shuffle.method": "p2p"}),
    ):
        d = SHUFFLES["merge"](dd.from_pandas(TABLE, 3))
        for program in ("y computed", "persisted apart"):
            assert outcome(SEPARATE_RUNS[program](d))[0] == "warned"
        assert outcome(both(d))[0] == outcome(both(d.persist()))[0] == "right"


def scrambled():
    return dd.from_pandas(TABLE, 3).map_partitions(lambda part: part.sample(frac=1))


REORDERED = {
    "persisted apart": lambda: persisted_apart(scrambled()),
    "sorted by from_pandas": lambda: (dd.from_pandas(MIXED[COLUMNS], 3), MIXED.y),
    "only y sorted": lambda: (MIXED[COLUMNS], dd.from_pandas(MIXED.y, 3)),
    "labels left behind": lambda: (dd.from_pandas(TABLE, 3).shuffle("id")[COLUMNS], TABLE.y),
}


@pytest.mark.parametrize("case", REORDERED)
def test_rows_in_another_order_are_refused(case):
    model, data = tr.FisherLDA(shrinkage=0.1).fit(TABLE[COLUMNS], y), REORDERED[case]()
    for call in (tr.scatter, model.score, as_groups):
        with pytest.raises(ValueError, match="cannot be paired.*persist"):
            call(*data)


def test_indexes_with_other_labels_are_warned_of(folder):
    d, kept = SOURCES["csv"](folder), TABLE[TABLE.kind > 0]
    verdict, means = outcome((d[d.kind > 0][COLUMNS], kept.y))
    assert verdict == "warned"
    assert_allclose(means, tr.scatter(kept[COLUMNS], kept.y).means)

"""The arguments of `decode`, its result, and its use of the machine."""

import _thread
import dataclasses
import pickle
import signal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal
from sklearn.model_selection import LeaveOneOut
from threadpoolctl import threadpool_info

import traceratio as tr
from traceratio._core.scoring import stacks
from traceratio._decoding import analysis
from traceratio._runtime import threads

X, Y = np.random.default_rng(0).normal(size=(30, 4, 5)), np.arange(30) % 3
X.flags.writeable = False


def assert_same(first, second):
    for field in dataclasses.fields(first):
        assert_array_equal(getattr(first, field.name), getattr(second, field.name))


@pytest.mark.parametrize("generalize", [False, True])
def test_without_a_time_axis(generalize):
    table = tr.decode(pd.DataFrame(X[..., 0]), Y, generalize=generalize, n_permutations=7)
    one_time = tr.decode(X[..., :1], Y, n_permutations=7)
    for name in ("scores", "null_scores", "p_values", "patterns"):
        assert_array_equal(getattr(table, name), getattr(one_time, name)[..., 0], strict=True)


def test_labels_and_layouts():
    names = np.array(["a", "b", "c"])[Y].tolist()
    result = tr.decode(np.asfortranarray(X), names, groups=[f"run {i // 6}" for i in range(30)])
    assert_array_equal(result.scores, tr.decode(X, Y, groups=np.arange(30) // 6).scores)
    assert result.classes.tolist() == ["a", "b", "c"]
    assert result.null_scores is result.p_values is None


def test_the_result_is_frozen_and_stored_as_plain_values():
    result = tr.decode(X, Y, n_permutations=5)
    stored = pickle.dumps(result)
    assert b"_decoding" not in stored
    assert_same(copy := pickle.loads(stored), result)
    assert "scores (5, 5)" in repr(copy)
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.scores = None
    with pytest.raises(ValueError, match="read-only"):
        copy.scores[0] = 0


def test_the_first_stored_format_opens():
    values = {"scores": np.ones(2), "null_scores": None, "p_values": None, "patterns": np.ones(3)}
    values |= {"classes": np.arange(2), "scoring": "accuracy", "chance": 0.5}
    result = object.__new__(tr.Decoding)
    result.__setstate__(values | {"format": 1})
    assert_same(result, tr.Decoding(**values))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.where(X[7, 2, 3] == X, np.nan, X)}, "trial 7, channel 2, time 3"),
        ({"X": np.where(X[7, 2, 0] == X, -np.inf, X)[..., 0]}, r"trial 7, channel 2\."),
        ({"X": X[..., None]}, "axes"),
        ({"X": X[..., :0]}, "empty"),
        ({"X": X + 1j}, "complex"),
        ({"X": scipy.sparse.csr_array(X[..., 0])}, "dense"),
        ({"y": Y[1:]}, "each of the 30"),
        ({"y": Y * 0}, "one class"),
        ({"y": X[:, 0, 0]}, "continuous"),
        ({"groups": Y[1:]}, "groups has shape"),
        ({"groups": Y}, "as many groups"),
        ({"groups": Y, "cv": 3}, "no training trial of the class 0"),
        ({"cv": []}, "no splits"),
        ({"cv": [(range(20), [30])]}, "indices of the 30"),
        ({"cv": [(range(20), [])]}, "not empty"),
        ({"scoring": "f1"}, "scoring must be"),
        ({"scoring": "roc_auc"}, "two classes"),
        ({"scoring": "roc_auc", "y": Y > 0, "cv": LeaveOneOut()}, "no roc_auc"),
        ({"shrinkage": 2}, "from 0 to 1"),
        ({"n_permutations": -1}, "n_permutations"),
        ({"n_permutations": 0.0}, "an integer"),
        ({"generalize": "no"}, "True or False"),
        ({"n_permutations": 10**13, "generalize": True}, "GB of memory"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.decode(**{"X": X, "y": Y} | change)


def test_balanced_accuracy_warns_of_folds_that_it_cannot_balance():
    with pytest.warns(UserWarning, match="balanced only over"):
        result = tr.decode(X, Y, LeaveOneOut(), scoring="balanced_accuracy")
    assert_array_equal(result.scores, tr.decode(X, Y, LeaveOneOut()).scores)


def test_a_seed_repeats_on_any_number_of_threads(monkeypatch):
    results = []
    for count, seed in ((1, 5), (4, np.random.default_rng(5)), (4, 6)):
        monkeypatch.setattr(threads, "count", lambda count=count: count)
        results.append(tr.decode(X, Y, n_permutations=50, rng=seed))
    assert_same(*results[:2])
    assert (results[0].null_scores != results[2].null_scores).any()


def test_pieces_run_side_by_side(monkeypatch):
    meeting, fit_rule = threading.Barrier(2, timeout=30), analysis.fit_rule
    names = set()

    def meet(*arguments):
        names.add(threading.current_thread().name)
        meeting.wait()
        return fit_rule(*arguments)

    monkeypatch.setattr(threads, "count", lambda: 2)
    monkeypatch.setattr(analysis, "fit_rule", meet)
    tr.decode(X, Y)  # five folds and the patterns: three pairs
    assert len(names) == 2


def test_ctrl_c_leaves_no_thread_and_no_limit(monkeypatch, request):
    # A job in the background starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    before, calls, fit_rule = (threading.active_count(), threadpool_info()), [], analysis.fit_rule

    def interrupt(*arguments):
        calls.append(threading.get_ident())
        if next(once, False):
            _thread.interrupt_main()
        return fit_rule(*arguments)

    once = iter([True])
    monkeypatch.setattr(threads, "count", lambda: 2)
    monkeypatch.setattr(analysis, "fit_rule", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tr.decode(X, Y, n_permutations=100_000)
    assert len(calls) < 10
    for thread in threading.enumerate():
        if thread.ident in calls:  # one that was interrupted as it started ends by itself
            thread.join(30)
    assert (threading.active_count(), threadpool_info()) == before


def test_memory_does_not_grow_with_the_permutations(monkeypatch):
    monkeypatch.setattr(threads, "count", lambda: 1)
    peaks = []
    for count in (3000, 30_000):
        tracemalloc.start()
        size = tr.decode(X[..., 0], Y, n_permutations=count).null_scores.nbytes
        peaks.append(tracemalloc.get_traced_memory()[1] - size)
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def test_progress(capsys):
    tr.decode(X, Y, n_permutations=5)
    assert not capsys.readouterr().err
    tr.decode(X, Y, generalize=True, n_permutations=2000, progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_kernels_refuse_what_they_cannot_read():
    with pytest.raises(ValueError, match="chosen rows"):
        stacks.standardised(X, np.array([4], np.intp))
    with pytest.raises(ValueError, match="square"):
        stacks.factorise(X.copy())
    with pytest.raises(ValueError, match="does not match"):
        stacks.solve_triangular(np.ones((30, 4, 4)), X)

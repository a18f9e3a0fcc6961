"""The permutation test keeps its level, finds effects, and refuses what it cannot test."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import binom
from sklearn import model_selection as ms

import traceratio as tr
from traceratio._decoding.design import checked_design
from traceratio._decoding.permutations import permutations_of

TRIALS = np.arange(48)
UNEQUAL = np.repeat(np.arange(16), np.repeat([1, 5, 2, 4, 3, 3, 4, 2], 2))
# The labels, the groups and the folds.
DESIGNS = {
    "stratified": (TRIALS % 2, None, 5),
    "unbalanced": (TRIALS % 4 % 3, None, 3),
    "leave-one-out": (TRIALS[:16] % 2, None, ms.LeaveOneOut()),
    "mixed groups": (TRIALS % 12 < 2 + 2 * (TRIALS // 12), TRIALS // 12, 4),
    "one label each": (TRIALS // 3 % 2, TRIALS // 3, 4),
    "one label each, unequal": (UNEQUAL % 2, UNEQUAL, 4),
    "leave-one-group-out": (TRIALS // 4 % 2, TRIALS // 4, ms.LeaveOneGroupOut()),
    "repeated": (
        TRIALS % 2,
        None,
        ms.RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0),
    ),
    "overlapping": (TRIALS % 2, None, ms.ShuffleSplit(4, test_size=0.3, random_state=0)),
    "time series": (TRIALS % 2, None, ms.TimeSeriesSplit(3)),
}
every_design = pytest.mark.parametrize("name", DESIGNS)


def noise(y, groups, rng, n_times):
    """Trials that share an offset with the others of their group."""
    X = rng.normal(size=(len(y), 3, n_times))
    return X if groups is None else X + rng.normal(size=X.shape)[groups]


def draws(y, groups, cv, scoring="accuracy"):
    design = checked_design(np.empty((len(y), 1)), y, groups, cv, scoring)
    return design, permutations_of(design, cv, np.random.default_rng(0)).draw(200)


@every_design
def test_false_positives(name, rng):
    y, groups, cv = DESIGNS[name]
    # Each time is an independent data set, so each call tests 200 of them one by one.
    reached = []
    for seed in range(10):
        result = tr.decode(noise(y, groups, rng, 200), y, cv, groups, n_permutations=39, rng=seed)
        reached += [*(result.null_scores >= result.scores.mean(axis=0) - 1e-9).sum(axis=0)]
    p_values = (1 + np.array(reached)) / 40
    print(f"{name}: p <= 0.05 in {np.mean(p_values <= 0.05):.1%} of {len(p_values)}")
    for level in (0.05, 0.2):
        assert np.sum(p_values <= level) <= binom.ppf(0.99, len(p_values), level)


def test_false_positives_over_all_times(rng):
    y = TRIALS % 2
    results = (
        tr.decode(noise(y, None, rng, 10), y, n_permutations=19, rng=rng) for _ in range(300)
    )
    count = sum(result.p_values.min() <= 0.05 for result in results)
    print(f"any of ten times: p <= 0.05 in {count / 300:.1%} of 300")
    assert count <= binom.ppf(0.99, 300, 0.05)


@every_design
def test_an_effect_is_found_at_its_times(name, rng):
    y, groups, cv = DESIGNS[name]
    X = noise(y, groups, rng, 8)
    X[:, :, 3:5] += 4 * y[:, None, None]
    p_values = tr.decode(X, y, cv, groups, n_permutations=199).p_values
    assert_array_equal(np.flatnonzero(p_values <= 0.05), [3, 4])


@pytest.mark.parametrize("name", ["stratified", "unbalanced", "mixed groups", "repeated"])
def test_each_fold_keeps_its_classes(name):
    design, labellings = draws(*DESIGNS[name])
    assert len(np.unique(labellings, axis=0)) == 200
    for _, test in design.splits:
        assert (np.sort(labellings[:, test]) == np.sort(design.codes[test])).all()


@pytest.mark.parametrize("cv", [2, ms.LeaveOneOut(), ms.RepeatedKFold(random_state=0)])
@pytest.mark.filterwarnings("ignore:The groups parameter")
def test_labels_stay_in_their_group(cv):
    y, groups, _ = DESIGNS["mixed groups"]
    labellings = draws(y, groups, cv)[1]
    assert (labellings.reshape(200, 4, 12).sum(axis=2) == [2, 4, 6, 8]).all()


@pytest.mark.parametrize("cv", [4, ms.GroupKFold(4), ms.LeaveOneGroupOut()])
def test_whole_groups_are_held_out_and_exchanged(cv):
    design, labellings = draws(UNEQUAL % 2, UNEQUAL, cv)
    assert all(not set(UNEQUAL[train]) & set(UNEQUAL[test]) for train, test in design.splits)
    assert not np.diff(labellings)[:, np.diff(UNEQUAL) == 0].any()
    assert len(np.unique(labellings, axis=0)) > 150


def test_permutations_that_cannot_be_scored_are_left_out():
    cv = ms.ShuffleSplit(3, test_size=4, random_state=1)
    design, labellings = draws(TRIALS % 2, None, cv, "roc_auc")
    assert len(labellings) == 200
    assert all(np.ptp(labellings[:, test], axis=1).all() for _, test in design.splits)


@pytest.mark.parametrize(
    ("y", "groups", "cv", "message"),
    [
        (TRIALS % 2, None, ms.RepeatedStratifiedKFold(random_state=0), "cannot be exchanged"),
        (TRIALS // 24, None, ms.KFold(4), "cannot be exchanged"),
        (TRIALS // 6 % 2, TRIALS // 6, [(TRIALS % 2 == 0, TRIALS % 2 == 1)], "divides a group"),
        (
            np.arange(8).repeat(range(2, 10)) % 2,
            np.arange(8).repeat(range(2, 10)),
            ms.StratifiedGroupKFold(2),
            "their size",
        ),
        (
            np.arange(20).repeat([2, 5] * 10) % 2,
            np.arange(20).repeat([2, 5] * 10),
            5,
            "more trials",
        ),
    ],
)
def test_refusals(rng, y, groups, cv, message):
    X = noise(y, groups, rng, 1)
    assert tr.decode(X, y, cv, groups).p_values is None
    with pytest.raises(ValueError, match=message):
        tr.decode(X, y, cv, groups, n_permutations=9)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(np.arange(10).repeat(4), "only 32 ways"), (np.arange(20).repeat([2, 5] * 10), "more trials")],
)
def test_warnings(rng, groups, message):
    with pytest.warns(UserWarning, match=message):
        X = noise(groups, groups, rng, 1)
        tr.decode(X, groups % 2, groups=groups, scoring="balanced_accuracy", n_permutations=9)


@pytest.mark.parametrize("cv", [ms.GroupKFold(), ms.LeaveOneGroupOut()])
@pytest.mark.filterwarnings("error")
def test_the_remedy_for_few_groups(rng, cv):
    groups = np.arange(10).repeat(4)
    X = noise(groups, groups, rng, 1)[..., 0] + 5 * (groups % 2)[:, None]
    assert tr.decode(X, groups % 2, cv, groups, n_permutations=999).p_values <= 0.05

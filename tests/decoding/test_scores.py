"""`decode` equals a plain loop that forms and solves each model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import rankdata
from sklearn import model_selection as ms
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import traceratio as tr
from traceratio._decoding import analysis
from traceratio._decoding.design import checked_design
from traceratio._decoding.permutations import permutations_of

SCORINGS = ["accuracy", "balanced_accuracy", "roc_auc"]


def epochs(n=40, p=6, n_classes=2, n_times=3, seed=0):
    """Correlated channels, and classes of which the first is the commonest."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(n) % (n_classes + 1) % n_classes)
    sources = rng.normal(size=(n, p, n_times)) + 0.4 * rng.normal(size=(n_classes, p, n_times))[y]
    return (np.eye(p) + rng.normal(size=(p, p)) / p**0.5) @ sources + 3, y


def plain_rule(X, y, shrinkage):
    """The slopes and the intercepts, for rows less their mean."""
    varies, X = np.ptp(X, axis=0) > 0, X - X.mean(axis=0)
    scale = X[:, varies].std(axis=0)
    Z = X[:, varies] / scale
    s = ledoit_wolf_shrinkage(Z) if shrinkage == "auto" else shrinkage
    means = np.array([Z[y == code].mean(axis=0) for code in range(y.max() + 1)])
    B = (1 - s) * (Z - means[y]).T @ (Z - means[y]) / len(y) + s * np.eye(len(scale))
    solved, slopes = np.linalg.solve(B, means.T).T, np.zeros((len(means), X.shape[1]))
    slopes[:, varies] = solved / scale
    return slopes, np.log(np.bincount(y) / len(y)) - (solved * means).sum(axis=1) / 2


def plain_score(values, y, scoring):
    if scoring == "roc_auc":
        ranks, positives = rankdata((values[:, 1] - values[:, 0]).round(9)), y.sum()
        return (ranks[y == 1].mean() - (positives + 1) / 2) / (len(y) - positives)
    correct = values.round(9).argmax(axis=1) == y
    if scoring == "accuracy":
        return correct.mean()
    return np.mean([correct[y == code].mean() for code in set(y)])


def plain_scores(X, y, splits, shrinkage="auto", scoring="accuracy", generalize=False):
    scores = np.empty((len(splits), X.shape[2], X.shape[2]))
    for fold, time in np.ndindex(scores.shape[:2]):
        train, test = splits[fold]
        slopes, intercepts = plain_rule(X[train, :, time], y[train], shrinkage)
        for other in range(X.shape[2]):
            values = (X[test, :, other] - X[train, :, time].mean(axis=0)) @ slopes.T + intercepts
            scores[fold, time, other] = plain_score(values, y[test], scoring)
    return scores if generalize else scores.diagonal(axis1=1, axis2=2)


def folds(y, count=5):
    return list(ms.StratifiedKFold(count).split(y, y))


def test_the_plain_scores_are_scikit_learns(rng):
    values, y = rng.integers(3, size=(50, 2)), rng.integers(3, size=50) // 2
    auc, balanced = roc_auc_score(y, np.diff(values)), balanced_accuracy_score(y, values.argmax(1))
    assert plain_score(values, y, "roc_auc") == pytest.approx(auc)
    assert plain_score(values, y, "balanced_accuracy") == pytest.approx(balanced)


@settings(max_examples=50)
@given(
    p=st.sampled_from([1, 2, 9, 32, 33, 70]),
    n_classes=st.sampled_from([2, 3, 7]),
    shrinkage=st.sampled_from(["auto", 1e-3, 0.3, 1]),
    scoring=st.sampled_from(SCORINGS),
    generalize=st.booleans(),
    seed=st.integers(0, 99),
)
def test_scores(p, n_classes, shrinkage, scoring, generalize, seed):
    X, y = epochs(40, p, 2 if scoring == "roc_auc" else n_classes, seed=seed)
    options = {"shrinkage": shrinkage, "scoring": scoring, "generalize": generalize}
    assert_allclose(tr.decode(X, y, **options).scores, plain_scores(X, y, folds(y), **options))


@pytest.mark.parametrize("generalize", [False, True])
@pytest.mark.parametrize("p", [4, 14])
@pytest.mark.parametrize(("scoring", "n_classes"), [*zip(SCORINGS, (2, 3, 2), strict=True)])
def test_null_scores_and_p_values(scoring, n_classes, p, generalize):
    X, y = epochs(24, p, n_classes, n_times=2)
    options = {"shrinkage": 0.2, "scoring": scoring, "generalize": generalize}
    result = tr.decode(X, y, cv=2, n_permutations=30, rng=1, **options)
    design = checked_design(X, y, None, 2, scoring)
    labellings = permutations_of(design, 2, np.random.default_rng(1)).draw(30).astype(int)
    true, *null = (plain_scores(X, each, folds(y, 2), **options) for each in (y, *labellings))
    null = np.mean(null, axis=1)
    assert_allclose(result.scores, true)
    assert_allclose(result.null_scores, null)
    reached = [each.max().round(9) >= true.mean(axis=0).round(9) for each in null]
    assert_allclose(result.p_values, (1 + np.sum(reached, axis=0)) / 31)


@pytest.mark.parametrize("generalize", [False, True])
def test_batches_and_blocks_change_nothing(monkeypatch, generalize):
    X, y = epochs(n_classes=3, n_times=5)
    whole = tr.decode(X, y, generalize=generalize, n_permutations=25)
    monkeypatch.setattr(analysis, "SLAB_ENTRIES", 800)
    monkeypatch.setattr(analysis, "_PIECE_ENTRIES", 600)
    parts = tr.decode(X, y, generalize=generalize, n_permutations=25)
    for name in ("scores", "null_scores", "p_values", "patterns"):
        assert_allclose(getattr(parts, name), getattr(whole, name))


@pytest.mark.parametrize(
    "cv",
    [
        ms.LeaveOneOut(),
        ms.RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0),
        ms.ShuffleSplit(4, test_size=0.4, random_state=0),
        ms.TimeSeriesSplit(3),
        [(np.arange(40) < 25, np.arange(40) >= 25), ([*range(20), 3, 3], [-1, -2, -2, 0])],
    ],
)
def test_splits(cv):
    X, y = epochs()
    splits = cv if isinstance(cv, list) else list(cv.split(X, y))
    assert_allclose(tr.decode(X, y, cv).scores, plain_scores(X, y, splits))


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(("p", "shrinkage"), [(6, 0), (6, "auto"), (60, "auto"), (60, 1)])
def test_patterns(p, shrinkage, n_classes):
    X, y = epochs(40, p, n_classes)
    patterns = tr.decode(X, y, shrinkage=shrinkage).patterns
    for time in range(3):
        expected = plain_rule(X[..., time], y, shrinkage)[0] @ np.cov(X[..., time].T, bias=True)
        expected = expected[1] - expected[0] if n_classes == 2 else expected
        assert_allclose(patterns[..., time], expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("p", [6, 60])
@pytest.mark.parametrize(("dtype", "unit"), [("f4", 1e-15), ("f8", 1e-200), ("f8", 1e200)])
def test_units_do_not_matter(p, dtype, unit):
    X, y = epochs(p=p)
    units = np.where(np.arange(p) % 2, unit, 1)[:, None]
    plain, scaled = (tr.decode(each, y, generalize=True) for each in (X, (X * units).astype(dtype)))
    assert_array_equal(scaled.scores, plain.scores)
    assert_allclose(scaled.patterns / units, plain.patterns, atol=1e-4)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("n_added", [3, 60])
def test_constant_and_collinear_channels_add_nothing(rng, n_added, n_classes):
    X, y = epochs(n_classes=n_classes)
    constant = np.concatenate([X, np.full((40, n_added, 3), 0.1)], axis=1)
    assert_allclose(tr.decode(constant, y).scores, plain_scores(X, y, folds(y)))
    assert not tr.decode(constant, y).patterns[..., 6:, :].any()
    collinear = np.concatenate([constant, rng.normal(size=(n_added, 6)) @ X], axis=1)
    scores = tr.decode(collinear, y, shrinkage=0, n_permutations=200).scores
    assert_allclose(scores, plain_scores(X, y, folds(y), 0))


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("p", [6, 31, 200])
def test_no_shrinkage_of_a_singular_scatter_is_the_limit(p, n_classes):
    X, y = epochs(40, p, n_classes)
    X[:, 0, 0] = y == 0
    assert_allclose(tr.decode(X, y, shrinkage=0).scores, plain_scores(X, y, folds(y), 1e-8))


@pytest.mark.parametrize("p", [32, 200])
def test_a_singular_scatter_with_many_labellings(p):
    X, y = epochs(40, p)
    X[:, 1] = X[:, 0]
    scores = tr.decode(X, y, shrinkage=0, n_permutations=50).scores
    assert_allclose(scores, plain_scores(X, y, folds(y), 1e-8))


@pytest.mark.parametrize("generalize", [False, True])
@pytest.mark.parametrize("scoring", SCORINGS)
@pytest.mark.parametrize("dtype", ["i1", "u2", "i8", "?"])
def test_integers_and_ties(rng, dtype, scoring, generalize):
    X, y = rng.integers(3, size=(40, 2, 8)).astype(dtype), np.arange(40) % 2
    X[:, 1, :5] = 1
    options = {"shrinkage": 0.5, "scoring": scoring, "generalize": generalize}
    expected = plain_scores(X.astype(float), y, folds(y), **options)
    assert_allclose(tr.decode(X, y, **options).scores, expected)


@pytest.mark.parametrize("scoring", SCORINGS)
def test_flat_data_score_chance(scoring):
    result = tr.decode(
        np.ones((60, 3, 2)), np.arange(60) % 3 == 0, 5, None, "auto", scoring, True, 9
    )
    assert_allclose(result.scores, result.chance)
    assert_array_equal(result.p_values, 1)

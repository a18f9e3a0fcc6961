"""The defaults on tables that hold a trap, and the honesty of their probabilities."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_validate, train_test_split

import datasets
import traceratio as tr
from support import classes, every_estimator

pytestmark = pytest.mark.filterwarnings("error")
every_route = pytest.mark.parametrize("precompute", ["auto", False])


def halves(X, y):
    return train_test_split(X, y, test_size=0.5, random_state=0, stratify=y)


def accuracy(model, X, y):
    X, X_test, y, y_test = halves(X, y)
    return model.fit(X, y).score(X_test, y_test)


def in_four_folds(model, X, y):
    folds = StratifiedKFold(4, shuffle=True, random_state=0)
    scoring = ["accuracy", "neg_log_loss"]
    scores = cross_validate(model, X, y, cv=folds, scoring=scoring, error_score="raise")
    return scores["test_accuracy"].mean(), -scores["test_neg_log_loss"].mean()


def test_columns_of_a_single_one_do_not_drive_the_formula(rng):
    X, y = rng.normal(size=(100_000, 6)), np.arange(100_000) % 2
    X[:, 1] = 0.9 * X[:, 0] + np.sqrt(0.19) * X[:, 1]
    X[:, 0] += 1.05 * y
    X = np.c_[X, np.eye(100_000, 5)]
    for fit in ("fit", "partial_fit"):
        model = getattr(tr.FisherLDA(), fit)(X[:50_000], y[:50_000])
        assert model.shrinkage_ < 0.01
        assert model.score(X[50_000:], y[50_000:]) >= 0.88
    within = tr.scatter(X, y, shrinkage="auto").within @ np.eye(11)
    assert within[0, 1] == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize(("value", "least"), [(-999, 0.97), (9999, 0.97), (99_999, 0.95)])
def test_corrupt_row(value, least):
    X, X_test, y, y_test = halves(*load_wine(return_X_y=True))
    X[0] = value
    model = tr.FisherLDA().fit(X, y)
    assert model.score(X_test, y_test) >= least
    assert log_loss(y_test, model.predict_proba(X_test)) <= 0.2
    assert tr.TraceRatioLDA().fit(X, y).score(X_test, y_test) >= 0.9


@pytest.mark.parametrize("seed", range(3))
def test_corrupt_row_among_few(seed):
    y = np.arange(1024) % 2
    X = np.random.default_rng(seed).normal(size=(1024, 4)) + np.outer(y, [3, -3, 0, 0])
    X[0] = -999
    assert tr.FisherLDA().fit(X[:24], y[:24]).score(X[24:], y[24:]) >= 0.9


@pytest.mark.parametrize(
    ("model", "n", "p", "step", "least"),
    [
        (tr.FisherLDA(), 1000, 6, 1e-3, 0.96),
        (tr.FisherLDA(shrinkage="cv"), 1000, 6, 1e-3, 0.96),
        (tr.TraceRatioLDA(), 1000, 6, 0.04, 0.96),
        (tr.FisherLDA(precompute=False), 800, 6, 0.1, 0.96),
        (tr.FisherLDA(precompute=False), 1100, 600, 2, 0.75),
        (tr.FisherLDA(), 3500, 1000, 0.3, 0.92),
        (tr.FisherLDA(precompute=True), 3500, 1600, 0.3, 0.87),
    ],
    ids=str,
)
def test_signal_in_a_faint_difference(model, n, p, step, least, rng):
    X, y = rng.normal(size=(n + 1000, p)), np.arange(n + 1000) % 2
    X[:, 1] = 80 + 15 * X[:, 1]
    X[:, 0] = X[:, 1] + step * (y + 0.25 * X[:, 0])
    assert model.fit(X[:n], y[:n]).score(X[n:], y[n:]) >= least


@pytest.mark.parametrize("stored", [np.asarray, scipy.sparse.csr_array])
def test_fractional_weights_with_whole_totals_do_not_count_rows(stored):
    X, y = classes(40, 9)
    plain, weighted = (tr.FisherLDA().fit(stored(X), y, w) for w in (None, np.full(40, 1000.5)))
    assert weighted.shrinkage_ == pytest.approx(plain.shrinkage_)


@every_route
def test_signal_in_a_small_difference(rng, precompute):
    y, before = np.arange(5200) % 2, rng.normal(80, 15, 5200)
    X = np.c_[before, before - 2 * y + rng.normal(0, 0.5, 5200), rng.normal(size=(5200, 4))]
    model = tr.FisherLDA(precompute=precompute).fit(X[:200], y[:200])
    assert model.score(X[200:], y[200:]) >= 0.97


def test_diamonds(load):
    X, y = load("table", "ggplot2", "diamonds", "cut", "color", "clarity")
    # A few mistyped diamonds hold any LDA to 0.62 on the whole table.
    rows = np.random.default_rng(0).permutation(len(y))[:5000]
    assert in_four_folds(tr.FisherLDA(), X[rows], y[rows])[0] >= 0.65
    peer = in_four_folds(LinearDiscriminantAnalysis(), X, y)[0]
    assert in_four_folds(tr.FisherLDA(), X, y)[0] >= peer - 0.002


@pytest.mark.parametrize("coding", ["dummy", "one-hot"])
@pytest.mark.parametrize("shrinkage", ["auto", "cv"])
@every_estimator
def test_class_of_one_row_does_not_own_its_dummy(Estimator, shrinkage, coding, rng):
    y = np.arange(4000) % 2
    X, level = rng.normal(size=(4000, 4)) + 2.0 * y[:, None], rng.integers(3, size=4000)
    level[0], level[2000::10], y[0] = 3, 3, 2
    X = np.c_[X, np.eye(4)[level][:, 3 * (coding == "dummy") :]]
    model = Estimator(shrinkage=shrinkage).fit(X[:2000], y[:2000])
    assert model.score(X[2000:], y[2000:]) >= 0.97


@every_estimator
@pytest.mark.parametrize("unit", [1, 1e3, 1e9])
def test_column_of_unix_times(Estimator, unit, rng):
    X, y = load_iris(return_X_y=True)
    X = np.c_[X, unit * rng.uniform(1.5e9, 1.7e9, 150)]
    assert in_four_folds(Estimator(shrinkage="cv"), X, y)[0] >= 0.95


def test_column_of_unix_times_without_the_matrix(rng):
    X, y = load_iris(return_X_y=True)
    X = np.c_[X, rng.uniform(1.5e9, 1.7e9, 150)]
    assert in_four_folds(tr.FisherLDA(precompute=False), X, y)[0] >= 0.95


@every_estimator
@pytest.mark.parametrize("shape", [(80, 400), (400, 60)])
def test_huge_column_among_many(Estimator, shape, rng):
    X, y = classes(*shape)
    plain = accuracy(Estimator(shrinkage="cv"), X, y)
    X[:, 5] = rng.uniform(1.5e9, 1.7e9, len(y))
    assert accuracy(Estimator(shrinkage="cv"), X, y) >= plain - 0.03 > 0.9


def test_cv_turns_to_the_diagonal_where_no_multiple_of_the_identity_serves():
    X, y = classes(80, 400)
    model = tr.FisherLDA(shrinkage="cv")
    assert accuracy(model, X * np.logspace(-60, 60, 400), y) >= 0.95
    assert model.shrinkage_target_ == "diagonal"
    assert model.fit(X, y).shrinkage_target_ == "identity"


@every_estimator
@pytest.mark.parametrize("seed", range(3))
def test_rare_class_does_not_leave_cv_blind(Estimator, seed):
    rng, y = np.random.default_rng(seed), np.arange(63_030) % 101 == 0
    shared = rng.normal(0, 10, len(y))
    X = np.c_[shared, shared + rng.normal(size=len(y)) + y, rng.normal(size=(len(y), 4))]
    model = Estimator(shrinkage="cv").fit(X[:3030], y[:3030])
    assert model.cv_scores_.max() == pytest.approx(100 / 101, abs=1e-3)
    assert roc_auc_score(y[3030:], model.decision_function(X[3030:])) >= 0.72


@pytest.mark.parametrize(
    ("name", "most"),
    [("colon", 0.55), ("GLIOMA", 0.65), ("arcene", 0.55), ("Yale", 0.55), ("Isolet", 0.25)],
)
def test_log_loss_on_wide_data(load, name, most):
    assert in_four_folds(tr.FisherLDA(), *load("small", name))[1] <= most


def test_log_loss_with_two_rows_a_class():
    X, y = load_digits(return_X_y=True)
    model = tr.FisherLDA().fit(X[:20], y[:20])
    assert log_loss(y[20:], model.predict_proba(X[20:])) <= 1.6


def test_log_loss_on_citeseer(load):
    assert in_four_folds(tr.FisherLDA(), *load("citeseer"))[1] <= 0.9


@every_estimator
@every_route
@pytest.mark.parametrize("shrinkage", ["auto", "cv"])
@pytest.mark.parametrize(("n_classes", "k"), [(2, 1), (6, None), (6, 2), (60, None)])
def test_confidence_matches_accuracy(Estimator, precompute, shrinkage, n_classes, k, rng):
    y = np.arange(4600) % n_classes
    X = rng.normal(size=(4600, 300)) + rng.normal(0, 0.06 * n_classes**0.4, (n_classes, 300))[y]
    model = Estimator(k, shrinkage=shrinkage, precompute=precompute).fit(X[:600], y[:600])
    probabilities = model.predict_proba(X[600:])
    assert_array_equal(model.predict(X[600:]), probabilities.argmax(axis=1))
    assert probabilities.max(axis=1).mean() == pytest.approx(model.score(X[600:], y[600:]), abs=0.1)


@every_estimator
def test_noise_gives_the_base_rates(Estimator, rng):
    X, y = rng.normal(size=(1200, 500)), np.arange(1200) % 5 == 0
    probabilities = Estimator().fit(X[:200], y[:200]).predict_proba(X[200:])
    assert log_loss(y[200:], probabilities) <= log_loss(y[200:], np.full(1000, 0.2)) + 0.03


@every_estimator
def test_priors_act_by_bayes_rule(Estimator):
    (X, y), priors = classes(60, 100), np.array([0.7, 0.1, 0.1, 0.1])
    odds = Estimator().fit(X, y).predict_proba(X) * priors
    wanted = odds / odds.sum(axis=1, keepdims=True)
    assert_allclose(Estimator(priors=priors).fit(X, y).predict_proba(X), wanted, atol=1e-10)


@every_estimator
@pytest.mark.parametrize("shape", [(40, 300), (9000, 30)])
def test_same_model_from_any_call_and_storage(Estimator, shape, rng):
    (X, y), weights = classes(*shape), rng.random(shape[0])
    X = X.clip(0)
    first, second = (Estimator().fit(X, y, weights) for _ in range(2))
    assert_array_equal(first.coef_, second.coef_)
    sparse = Estimator().fit(scipy.sparse.csr_array(X), y, weights)
    assert_allclose(sparse.predict_proba(X), first.predict_proba(X), atol=1e-8)


@pytest.mark.parametrize("shrinkage", ["auto", 0.1])
def test_single_precision_only_steers_a_large_fit(shrinkage):
    X, y = datasets.correlated(30_000, 600, 4, decay=0.7)
    X = X * np.logspace(-25, 25, 600) if shrinkage == "auto" else X + 1e6
    model, exact = (tr.FisherLDA(shrinkage=shrinkage, precompute=p) for p in ("auto", True))
    assert model.fit(X, y).result_.route != exact.fit(X, y).result_.route
    assert model.shrinkage_ == pytest.approx(exact.shrinkage_, 1e-5)
    assert_allclose(model.transform(X[:99]), exact.transform(X[:99]), atol=1e-7)
    warnings.filterwarnings("ignore", "partial_fit cannot hold rows out")
    with pytest.warns(UserWarning, match="single precision.*precompute=True"):
        model.partial_fit(X[:99], y[:99])
    wanted = exact.partial_fit(X[:99], y[:99]).predict_proba(X[:99])
    assert_allclose(model.predict_proba(X[:99]), wanted, atol=1e-4)


def test_large_fit_goes_back_to_double_precision_for_a_faint_direction(rng):
    X, y = datasets.correlated(30_000, 600, 2, decay=0.7)
    X[:, 1] = X[:, 0] + 1e-4 * (rng.normal(size=len(y)) + 10 * y)
    assert tr.FisherLDA().fit(X, y).score(X, y) > 0.9999


@pytest.mark.parametrize("scale", [1e8, 1e11, 1e16])
@pytest.mark.parametrize("seed", range(8))
def test_column_of_huge_variance_does_not_stall_the_ratio(scale, seed):
    X, y = load_iris(return_X_y=True)
    X = np.c_[X, np.random.default_rng(seed).random(150)]
    optima = []
    for unit in (1e4, scale):
        S = tr.scatter(X * [1, 1, 1, 1, unit], y)
        optima.append(tr.trace_ratio(S.between, S.within, 2).rho)
    assert optima[1] == pytest.approx(optima[0], 1e-6)


@pytest.mark.parametrize(
    ("source", "least"), [(("small", "arcene"), 0.85), (("citeseer",), 0.69)], ids=str
)
@every_estimator
def test_accuracy_on_wide_and_sparse_data(load, Estimator, source, least):
    assert in_four_folds(Estimator(), *load(*source))[0] >= least


@pytest.mark.parametrize("shrinkage", ["auto", "cv"])
@pytest.mark.parametrize("copies", ["weights", "rows", "survey weights"])
def test_copies_do_not_vouch_for_each_other(shrinkage, copies, rng):
    X, y = load_digits(return_X_y=True)
    rows = np.arange(100).repeat(2 if copies == "rows" else 1)
    weights = {"weights": np.full(100, 2), "survey weights": rng.uniform(900, 1100, 100)}
    plain = tr.FisherLDA(shrinkage=shrinkage).fit(X[:100], y[:100])
    model = tr.FisherLDA(shrinkage=shrinkage).fit(X[rows], y[rows], weights.get(copies))
    losses = [log_loss(y[500:], m.predict_proba(X[500:])) for m in (plain, model)]
    assert losses[1] <= losses[0] + 0.1
    assert model.score(X[500:], y[500:]) >= plain.score(X[500:], y[500:]) - 0.02


@pytest.mark.parametrize(("noise", "scale"), [(0, 1), (0.15, 1), (0.15, 3.7)])
def test_equal_rows_of_categories_are_separate_cases(noise, scale, rng):
    level = rng.integers(30, size=1300)
    X, y = scale * np.eye(30)[level], (level % 3 == 0) ^ (rng.random(1300) < noise)
    assert tr.FisherLDA().fit(X[:300], y[:300]).score(X[300:], y[300:]) >= 0.97 - noise


def test_column_that_is_constant_within_tiny_classes_by_chance():
    X, y = load_digits(return_X_y=True)
    assert log_loss(y[500:], tr.FisherLDA().fit(X[:15], y[:15]).predict_proba(X[500:])) < 3

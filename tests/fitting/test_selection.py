"""One choice of shrinkage and rule on every route: targets, correction, folds and groups."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    StratifiedKFold,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import traceratio as tr
from support import classes, every_estimator

pytestmark = pytest.mark.filterwarnings("error")


def with_times(X, y):
    return np.c_[X, np.random.default_rng(0).uniform(1.5e9, 1.7e9, len(y))], y


def repeated_columns():
    X, y = load_wine(return_X_y=True)
    return np.c_[X, X[:, :3], np.ones(len(y)), X[:, 0] - X[:, 1]], y


AWKWARD = {
    "wine": lambda: load_wine(return_X_y=True),
    "breast cancer": lambda: load_breast_cancer(return_X_y=True),
    "iris with times": lambda: with_times(*load_iris(return_X_y=True)),
    "repeated columns": repeated_columns,
    "wide": lambda: classes(100, 150, 3),
    "wide with times": lambda: with_times(*classes(100, 150, 3)),
}
ROUTES = {
    "sparse": (scipy.sparse.csr_array, "auto"),
    "matrix-free": (np.asarray, False),
    "sparse, matrix-free": (scipy.sparse.csr_array, False),
    "dask": (lambda X: da.from_array(X, chunks=(250, -1)), "auto"),
    "dask, matrix-free": (lambda X: da.from_array(X, chunks=(250, -1)), False),
}


@every_estimator
@pytest.mark.parametrize("table", AWKWARD)
def test_every_route_is_as_accurate(Estimator, table):
    X, y = AWKWARD[table]()

    def accuracy(store, precompute):
        folds = StratifiedKFold(4, shuffle=True, random_state=0).split(X, y)
        model = Estimator(precompute=precompute)
        with dask.config.set(scheduler="sync"):
            return np.mean([model.fit(store(X[a]), y[a]).score(X[b], y[b]) for a, b in folds])

    wanted = accuracy(np.asarray, "auto")
    assert wanted > 0.9
    found = {name: accuracy(*route) for name, route in ROUTES.items()}
    assert found == pytest.approx(dict.fromkeys(ROUTES, wanted), abs=0.02)


@pytest.mark.parametrize(
    ("source", "accuracy", "loss"),
    [
        (("texts", "R8"), 0.96, 0.15),
        (("texts", "banking77"), 0.89, 0.45),
        (("sentence_embeddings",), 0.915, 0.33),
    ],
    ids=str,
)
def test_text_and_embeddings(load, source, accuracy, loss):
    X, y, X_test, y_test = load(*source)
    model = tr.FisherLDA().fit(X, y)
    assert model.score(X_test, y_test) >= accuracy
    assert log_loss(y_test, model.predict_proba(X_test)) <= loss


def test_few_rows_of_citeseer(load, rng):
    X, y = load("citeseer")
    train, test = np.split(rng.permutation(len(y)), [120])
    assert tr.FisherLDA().fit(X[train], y[train]).score(X[test], y[test]) >= 0.59


def test_units_that_rarely_fire(rng):
    y = np.arange(2300) % 10
    factors = rng.normal(size=(2300, 40)) + 0.55 * rng.normal(size=(10, 40))[y]
    X = factors @ rng.normal(size=(40, 2048))
    X = (X / X.std(axis=0) - rng.uniform(0, 3.5, 2048)).clip(0)
    models = (tr.FisherLDA(shrinkage=s).fit(X[:300], y[:300]) for s in ("auto", "cv"))
    ours, cv = (model.score(X[300:], y[300:]) for model in models)
    assert ours >= cv - 0.015 >= 0.85


def test_kurtosis_target_ignores_units_and_batches(rng):
    X, y = classes(300, 30)
    X, units = (X - 1).clip(0) ** 2, np.logspace(-8, 8, 30)
    settings = {"shrinkage": 0.5, "shrinkage_target": "kurtosis"}
    wanted = tr.FisherLDA(**settings).fit(X, y).predict_proba(X)
    assert_allclose(tr.FisherLDA(**settings).fit(X * units, y).predict_proba(X * units), wanted)
    model = tr.FisherLDA(**settings).fit(X[:40], y[:40])
    for rows in np.split(np.arange(40, 300), [1, 2, 100]):
        model.partial_fit(X[rows], y[rows])
    assert_allclose(model.predict_proba(X), wanted)
    plain = tr.FisherLDA(shrinkage=0.5, shrinkage_target="diagonal").fit(X, y)
    assert np.abs(plain.predict_proba(X) - wanted).max() > 0.01


@every_estimator
@pytest.mark.parametrize("shrinkage", ["auto", "cv"])
@pytest.mark.parametrize("table", ["wine", "repeated columns", "wide with times"])
def test_choice_can_be_passed_back(Estimator, shrinkage, table):
    X, y = AWKWARD[table]()
    y[0] = 7  # a class of one row
    chosen = Estimator(shrinkage=shrinkage).fit(X, y)
    again = Estimator(shrinkage=chosen.shrinkage_, shrinkage_target=chosen.shrinkage_target_)
    assert_array_equal(again.fit(X, y).components_, chosen.components_)


def test_correction_is_linear_in_the_components_and_obeys_bayes_rule(load):
    X, y, X_test, y_test = load("sentence_embeddings")
    X, y, X_test = X[::4].astype(float), y[::4], X_test.astype(float)
    model = tr.FisherLDA().fit(X, y)
    Z = np.c_[model.transform(X_test), np.ones(len(y_test))]
    scores = model.decision_function(X_test)
    assert_allclose(Z @ np.linalg.lstsq(Z, scores, rcond=None)[0], scores, atol=1e-9)
    settings = {"shrinkage": model.shrinkage_, "shrinkage_target": model.shrinkage_target_}
    textbook = tr.FisherLDA(**settings).fit(X, y).decision_function(X_test)
    temperatures = [scipy.special.softmax(t * textbook, axis=1) for t in np.logspace(-2, 0, 30)]
    best = min(log_loss(y_test, probabilities) for probabilities in temperatures)
    assert log_loss(y_test, model.predict_proba(X_test)) < best - 0.03
    priors = np.arange(1, 78) / 3003
    odds = model.predict_proba(X_test) * priors / model.priors_
    found = tr.FisherLDA(priors=priors).fit(X, y).predict_proba(X_test)
    assert_allclose(found, odds / odds.sum(axis=1, keepdims=True), atol=1e-10)


def subjects(count, seed):
    """Six similar rows for each subject, whose class has nothing to do with them."""
    rng, groups = np.random.default_rng(seed), np.arange(count).repeat(6)
    return (
        rng.normal(size=(count, 400))[groups] + rng.normal(size=(6 * count, 400)),
        groups % 3,
        groups,
    )


@every_estimator
@pytest.mark.parametrize("route", ["dense", "matrix-free", "sparse, matrix-free", "dask"])
@pytest.mark.parametrize("cv", [None, 3, GroupKFold(5)], ids=str)
def test_groups_are_held_out_whole(Estimator, route, cv):
    (X, y, groups), (X_new, y_new, _) = subjects(45, 0), subjects(150, 1)
    store, precompute = ROUTES.get(route, (np.asarray, "auto"))
    with dask.config.set(scheduler="sync"):
        model = Estimator(cv=cv, precompute=precompute).fit(store(X), y, groups=groups.astype(str))
    assert model.cv_scores_.max() < 0.6
    assert log_loss(y_new, model.predict_proba(X_new)) < 1.2


def test_groups_pass_through_pipelines_and_routing():
    X, y, groups = subjects(45, 0)
    pipeline = make_pipeline(StandardScaler(), tr.FisherLDA())
    assert pipeline.fit(X, y)[-1].cv_scores_.max() > 0.9
    assert pipeline.fit(X, y, fisherlda__groups=groups)[-1].cv_scores_.max() < 0.6
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            pipeline, X, y, cv=GroupKFold(3), params={"groups": groups}, return_estimator=True
        )
    assert max(fitted[-1].cv_scores_.max() for fitted in found["estimator"]) < 0.7


@every_estimator
@pytest.mark.parametrize("precompute", ["auto", False])
def test_folds_that_lack_a_class(Estimator, precompute):
    X, y = load_iris(return_X_y=True)
    model = Estimator(cv=KFold(3), precompute=precompute)  # each holds out one whole class
    with pytest.warns(UserWarning, match="spread each class"):
        assert model.fit(X, y).score(X, y) > 0.9
    groups = np.where(y == 0, 0, 1 + np.arange(150) % 3)
    with pytest.warns(UserWarning, match="cannot score the class 0"):
        model = Estimator(cv=LeaveOneGroupOut(), precompute=precompute).fit(X, y, groups=groups)
    assert model.cv_scores_.max() > 0.9


def test_cv_takes_a_list_of_splits():
    X, y = classes()
    splitter = StratifiedKFold(3)
    models = (tr.FisherLDA(cv=cv).fit(X, y) for cv in (3, splitter, list(splitter.split(X, y))))
    assert np.ptp([model.cv_log_losses_ for model in models], axis=0).max() == 0


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (None, np.arange(7), "groups has shape"),
        (GroupKFold(3), None, "groups"),
        (iter([]), None, "no splits"),
        ([([0, 1], [300])], None, "indices of the 300 rows"),
        ("five", None, "cv"),
    ],
)
def test_bad_folds_are_refused(cv, groups, message):
    with pytest.raises(ValueError, match=message):
        tr.FisherLDA(cv=cv).fit(*classes(), groups=groups)


@every_estimator
@pytest.mark.parametrize("precompute", ["auto", False])
def test_duplicates_are_held_out_together(Estimator, precompute, rng):
    X, y = rng.normal(size=(1120, 200)), np.arange(1120) % 3
    X[:, :3] += np.eye(3)[y]
    rows = np.arange(120).repeat(5)
    model = Estimator(precompute=precompute).fit(X[rows], y[rows])
    assert model.cv_scores_.max() < 0.7
    assert log_loss(y[120:], model.predict_proba(X[120:])) < 1.4


@every_estimator
@pytest.mark.parametrize("precompute", ["auto", False])
def test_folds_that_train_on_one_class(Estimator, precompute):
    X, rows = classes(120, 12)[0], np.arange(120)
    with pytest.warns(UserWarning, match="class True.*not calibrated"):
        model = Estimator(precompute=precompute).fit(X, rows < 5, groups=rows // 10)
    assert np.isfinite(model.predict_log_proba(X)).all()
    with pytest.warns(UserWarning, match="not calibrated"):
        model.fit(X, rows % 3, groups=rows % 3)


def test_the_correction_does_not_rest_on_terms_that_cancel(load):
    X, y, X_test, y_test = load("texts", "movies")
    probabilities = tr.FisherLDA().fit(X, y).predict_proba(X_test)
    own = probabilities[np.arange(len(y_test)), np.searchsorted(np.unique(y), y_test)]
    assert -np.log(own).mean() < 0.52

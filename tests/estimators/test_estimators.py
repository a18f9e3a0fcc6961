"""TraceRatioLDA and FisherLDA."""

import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import VotingClassifier
from sklearn.model_selection import GridSearchCV, StratifiedShuffleSplit, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import reference
import traceratio as tr
from support import METHODS, classes, every_estimator

SMALL = [load_iris, load_wine, load_breast_cancer, load_digits]


@parametrize_with_checks([tr.FisherLDA(), tr.TraceRatioLDA(), tr.TraceRatioLDA(shrinkage=0.3)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@every_estimator
def test_pipeline_search_and_frames(Estimator):
    X, y = load_iris(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler(), Estimator()).set_output(transform="pandas")
    name = Estimator.__name__.lower()
    search = GridSearchCV(pipeline, {f"{name}__n_components": [2]}, n_jobs=2, cv=2).fit(X, y)
    assert search.best_score_ > 0.9
    assert search.transform(X).columns.tolist() == [f"{name}0", f"{name}1"]
    assert search.best_estimator_[-1].feature_names_in_.tolist() == X.columns.tolist()


@pytest.mark.parametrize("data", SMALL)
@pytest.mark.parametrize("with_priors", [False, True])
def test_unregularised_fisher_is_scikit_learns(data, with_priors):
    X, y = data(return_X_y=True)
    weights = np.arange(1, y.max() + 2)
    priors = weights / weights.sum() if with_priors else None
    ours = tr.FisherLDA(shrinkage=None, priors=priors).fit(X, y)
    theirs = LinearDiscriminantAnalysis(priors=priors).fit(X, y)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=0.02)
    assert_allclose(
        ours.decision_function(X), (X @ ours.coef_.T + ours.intercept_).squeeze(), atol=1e-8
    )
    if not with_priors:
        first = tr.FisherLDA(1, shrinkage=None).fit(X, y).explained_variance_ratio_
        assert_allclose(first, theirs.explained_variance_ratio_[:1])


@pytest.mark.parametrize("method", METHODS)
def test_rule_is_the_papers_on_every_route(method):
    X, y = classes(200, 20, 5)
    model = tr.TraceRatioLDA(2, alpha=0.3, method=method, precompute=method == "dense").fit(X, y)
    V = reference.trace_ratio(*reference.scatter_matrices(X, y, 0.3), 2)[1]
    pooled = 0.7 * 200 / 195 * V.T @ reference.scatter_matrices(X, y)[1] @ V + 0.3 * np.eye(2)
    offsets = (X[:, None] - model.means_) @ V
    odds = np.exp(-np.einsum("nci,ij,ncj->nc", offsets, np.linalg.inv(pooled), offsets) / 2)
    assert_allclose(model.predict_proba(X), odds / odds.sum(axis=1, keepdims=True), atol=1e-6)
    assert_allclose(np.abs(model.transform(X)), np.abs((X - X.mean(axis=0)) @ V), atol=1e-5)


def test_numbers_of_components():
    X, y = classes(100, 8, 3)
    assert tr.TraceRatioLDA(6).fit(X, y).components_.shape == (6, 8)
    with pytest.raises(ValueError, match="n_classes - 1.*TraceRatioLDA"):
        tr.FisherLDA(3).fit(X, y)
    with pytest.raises(ValueError, match="vary in only 8"):
        tr.TraceRatioLDA(9).fit(np.hstack([X, X]), y)


def degenerate_data(kind):
    X, y = classes(25 if kind == "wide" else 200, 60 if kind == "wide" else 10)
    extra = {"constant": np.full((len(X), 2), 0.1), "duplicated": X[:, :2], "wide": X[:, :0]}
    return np.hstack([X, extra.get(kind, X[:, :2] - 3 * X[:, 2:4])]), y


def null_part(model, X):
    null = scipy.linalg.null_space(X - X.mean(axis=0), rcond=1e-10)
    return np.abs(model.components_ @ null).max() / np.abs(model.components_).max()


@pytest.mark.parametrize("kind", ["constant", "duplicated", "collinear", "wide"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_no_component_where_the_data_do_not_vary(kind, method, store):
    X, y = degenerate_data(kind)
    assert null_part(tr.TraceRatioLDA(6, shrinkage=0.1, method=method).fit(store(X), y), X) < 1e-7
    if method != "krylov-schur":
        shrinkage = 0.1 if kind == "wide" else "auto"
        assert (
            null_part(tr.FisherLDA(shrinkage=shrinkage, method=method).fit(store(X), y), X) < 1e-7
        )


@pytest.mark.parametrize("kind", ["constant", "duplicated", "collinear", "wide"])
@pytest.mark.filterwarnings("error")
def test_matrix_free_route_also_keeps_to_where_the_data_vary(kind):
    X, y = degenerate_data(kind)
    free, formed = (tr.TraceRatioLDA(6, shrinkage=0.1, precompute=p) for p in (False, True))
    assert null_part(free.fit(X, y), X) < 1e-7
    assert free.result_.rho == pytest.approx(formed.fit(X, y).result_.rho, 1e-9)


@every_estimator
@pytest.mark.parametrize("shrinkage", [None, 1e-12])
@pytest.mark.parametrize("copies", [1, 4, 40])
@pytest.mark.filterwarnings("error")
def test_null_directions_that_tied_components_share_are_avoided(Estimator, shrinkage, copies):
    X, y = load_iris(return_X_y=True)
    X = np.c_[X, X[:, np.arange(copies) % 4]]
    free, formed = (Estimator(shrinkage=shrinkage, precompute=p).fit(X, y) for p in (False, True))
    assert_allclose(free.predict_proba(X), formed.predict_proba(X), atol=1e-5)


def test_more_null_directions_than_can_be_set_aside_are_warned_of():
    X, y = classes(700, 10)
    X = np.tile(X, 60)
    with pytest.warns(UserWarning, match="do not vary"):
        tr.TraceRatioLDA(6, shrinkage=0.1, precompute=False).fit(X, y)


@every_estimator
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_rounding_to_float32_is_not_variation(Estimator, store, method):
    X, y = load_iris(return_X_y=True)
    X = np.c_[X, X[:, 0] + X[:, 1]] + 20
    rounded = getattr(Estimator(shrinkage=None), method)(store(X.astype(np.float32)), y)
    assert_allclose(rounded.components_, Estimator(shrinkage=None).fit(X, y).components_, atol=1e-4)


@every_estimator
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scale_changes_no_prediction(Estimator, factor):
    X, y = load_wine(return_X_y=True)
    scaled = Estimator().fit(factor * X, y)
    assert_array_equal(scaled.predict(factor * X), Estimator().fit(X, y).predict(X))


@pytest.mark.parametrize("n_rows", [30, 300])
def test_fisher_ignores_units(n_rows):
    (X, y), units = classes(n_rows + 50), np.logspace(-5, 5, 40)
    plain, scaled = (tr.FisherLDA().fit(Z[50:], y[50:]).predict_proba(Z) for Z in (X, X * units))
    assert_allclose(scaled, plain, atol=1e-6)


@every_estimator
def test_tiny_and_very_many_classes(Estimator, rng):
    X = rng.normal(size=(6, 9))
    assert Estimator(2).fit(X, range(6)).predict(X).tolist() == list(range(6))
    y = np.arange(50_001) % 20_000
    X = rng.normal(size=(20_000, 12))[y] + 0.01 * rng.normal(size=(len(y), 12))
    assert Estimator(shrinkage=0.1).fit(X, y).score(X[:500], y[:500]) == 1


@every_estimator
def test_column_that_is_constant_within_classes(Estimator):
    X, y = classes()
    assert Estimator().fit(np.c_[X, 10 * y], y).score(np.c_[X, 10 * y], y) == 1


@pytest.mark.parametrize("data", SMALL)
def test_default_accuracy(data):
    X, y = data(return_X_y=True)

    def accuracy(model):
        splits = StratifiedShuffleSplit(5, test_size=0.3, random_state=0)
        return cross_val_score(model, X, y, cv=splits, error_score="raise").mean()

    theirs = LinearDiscriminantAnalysis(), LinearDiscriminantAnalysis("lsqr", "auto")
    assert accuracy(tr.FisherLDA()) >= max(map(accuracy, theirs)) - 0.02
    fixed = [tr.TraceRatioLDA(shrinkage=s) for s in (1e-6, 1e-4, 0.01, 0.1, 0.5, 0.9)]
    assert accuracy(tr.TraceRatioLDA()) >= max(map(accuracy, fixed)) - 0.03


def test_default_accuracy_on_fashion_mnist(fashion):
    model = tr.TraceRatioLDA().fit(*fashion[:2])
    assert model.shrinkage_ == model.cv_shrinkages_[model.cv_scores_.argmax()]
    assert model.score(*fashion[2:]) >= 0.77
    assert tr.FisherLDA().fit(*fashion[:2]).score(*fashion[2:]) >= 0.81


def test_path_leaves_the_fit_of_its_chosen_shrinkage():
    X, y = classes()
    chosen = tr.TraceRatioLDA().fit(X, y)
    fixed = tr.TraceRatioLDA(shrinkage=chosen.shrinkage_).fit(X, y)
    assert_allclose(chosen.components_, fixed.components_, atol=1e-9)


def test_warning_is_also_scikit_learns():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning) as caught:
        tr.TraceRatioLDA(shrinkage=0.1, max_iter=1).fit(*classes())
    assert issubclass(caught[0].category, tr.ConvergenceWarning)
    assert caught[0].filename == __file__


@every_estimator
@pytest.mark.parametrize("stepwise", [False, True])
def test_pickle_holds_public_names_and_no_data(Estimator, stepwise):
    X, y = classes(3000)
    model = Estimator().partial_fit(X, y) if stepwise else Estimator().fit(X, y)
    wanted, stored = model.predict_proba(X), pickle.dumps(model)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith("traceratio.")]
    assert len(stored) < X.nbytes / 30
    assert_array_equal(pickle.loads(stored).predict_proba(X), wanted)


@every_estimator
@pytest.mark.parametrize("declared", [None, [0, 1, 2, 3]])
def test_batches_match_one_fit(Estimator, declared, rng):
    X, y = classes()
    order, weights = np.argsort(y, kind="stable"), rng.random(300)
    X, y = X[order] + 1e4, y[order]
    model = Estimator(shrinkage=0.2, rtol=1e-12)
    for batch in np.split(np.arange(300), [1, 40, 170, 171]):
        model.partial_fit(X[batch], y[batch], declared, weights[batch])
        if len(set(y[: batch[-1] + 1])) > 1:
            assert set(model.predict(X)) <= set(y[: batch[-1] + 1])
    whole = Estimator(shrinkage=0.2, rtol=1e-12).fit(X, y, weights)
    assert_allclose(model.components_, whole.components_, atol=1e-9)
    assert_allclose(model.predict_proba(X), whole.predict_proba(X), atol=1e-9)


@every_estimator
def test_default_regularisation_in_batches(Estimator):
    X, y = load_digits(return_X_y=True)
    model = Estimator().partial_fit(X[:900], y[:900]).partial_fit(X[900:], y[900:])
    assert model.score(X, y) >= Estimator().fit(X, y).score(X, y) - 0.02


def test_partial_fit_solves_with_the_parameters_of_its_call():
    X, y = classes()
    model = tr.FisherLDA(2).partial_fit(X, y).set_params(n_components=1)
    assert model.transform(X).shape == (300, 2)
    assert model.partial_fit(X, y).transform(X).shape == (300, 1)


def test_partial_fit_refuses_parameters_as_soon_as_it_can():
    X, y = classes()
    for model, message in ((tr.FisherLDA(4), "n_components"), (tr.FisherLDA(priors=[1]), "priors")):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(X, y, classes=range(4))
        assert not hasattr(model.partial_fit(X, y), "coef_")  # more classes may yet come
        with pytest.raises(ValueError, match=message):
            model.predict(X)


def test_partial_fit_carries_on_from_fit_or_says_it_cannot():
    X, y = classes()
    model = tr.FisherLDA(shrinkage=0.1).fit(X[:100], y[:100])
    with pytest.warns(UserWarning, match="starts anew"):
        pickle.loads(pickle.dumps(model)).partial_fit(X[100:], y[100:])
    model.partial_fit(X[100:], y[100:])
    assert_allclose(model.coef_, tr.FisherLDA(shrinkage=0.1).fit(X, y).coef_)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_refused_data_change_nothing(method):
    X, y = classes()
    model = tr.FisherLDA().partial_fit(X, y)
    before, bad = pickle.dumps(model), [(pd.DataFrame(X * np.nan), y), (X, y + 0.5)]
    bad += [(X, (y + 0.5).astype(object))]
    if method == "partial_fit":
        bad += [(X[:, 1:], y), (X, y.astype(str)), (X, y, [0, 1])]
    for arguments in bad:
        with pytest.raises(ValueError, match="NaN|continuous|features|strings|classes"):
            getattr(model, method)(*arguments)
    assert pickle.dumps(model) == before


@every_estimator
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("priors", [None, [0.25, 0.75], [0.25, 0, 0.75]])
def test_class_of_zero_weight_stays_with_probability_zero(Estimator, method, priors):
    X, y = load_iris(return_X_y=True)
    model = getattr(Estimator(priors=priors), method)(X, y, sample_weight=y != 1)
    without = getattr(Estimator(priors=priors and [0.25, 0.75]), method)(X[y != 1], y[y != 1])
    assert model.classes_.tolist() == [0, 1, 2]
    assert np.isfinite(model.decision_function(X)).all()
    assert_allclose(model.predict_proba(X), np.insert(without.predict_proba(X), 1, 0, axis=1))


def test_class_of_zero_weight_in_ensembles_and_later_batches():
    X, y = load_iris(return_X_y=True)
    voting = VotingClassifier([("a", tr.FisherLDA()), ("b", GaussianNB())], voting="soft")
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        assert voting.fit(X, y, sample_weight=(y != 1) + 0.0).predict_proba(X).shape == (150, 3)
    calibrated = CalibratedClassifierCV(tr.FisherLDA()).fit(X, y, sample_weight=y != 1)
    assert calibrated.score(X[y != 1], y[y != 1]) == 1
    model = tr.FisherLDA().fit(X, y, y != 1).partial_fit(X[:5], y[:5])
    assert model.classes_.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("signal", "precompute"), [(100, "auto"), (1000, "auto"), (5000, "auto"), (1000, False)]
)
def test_rows_centred_in_float32_have_a_null_direction(signal, precompute, rng):
    X, y = load_digits(return_X_y=True)
    X = (X[:, np.ptp(X, axis=0) > 0] + signal * rng.normal(size=(len(X), 1))).astype(np.float32)
    X -= X.mean(axis=1, keepdims=True)
    model = tr.TraceRatioLDA(12, shrinkage=0.1, precompute=precompute).fit(X, y)
    assert np.abs(model.components_.sum(axis=1)).max() < 0.1 * np.sqrt(X.shape[1])


def test_small_signal_in_float32_is_not_taken_for_rounding(rng):
    X, y = rng.normal(size=(2000, 6)), np.arange(2000) % 2
    X[:, 0] = X[:, 1] + 2e-3 * (y + 0.25 * X[:, 0])
    assert tr.TraceRatioLDA(shrinkage=None).fit(X.astype(np.float32), y).score(X, y) > 0.95


def test_messages_name_what_the_user_can_change():
    X, y = classes()
    with pytest.raises(ValueError, match=r"'dense', 'subspace'\), not 'lanczos'"):
        tr.FisherLDA(method="lanczos").fit(X, y)
    with pytest.warns(UserWarning, match="shrinkage=0.3 is ignored"):
        tr.FisherLDA(alpha=0.1, shrinkage=0.3).fit(X, y)
    with pytest.raises(ValueError, match="shrinkage_target.*kurtosis"):
        tr.FisherLDA(shrinkage_target="eye").fit(X, y)

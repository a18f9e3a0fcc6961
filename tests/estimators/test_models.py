"""Fitted estimators as linear models: edited, copied, stored, frozen and continued."""

import copy
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.multiclass import OneVsRestClassifier

import traceratio as tr
from support import classes, every_estimator

HERE = Path(__file__).parents[1]


@every_estimator
@pytest.mark.parametrize(("n_classes", "k"), [(2, None), (4, None), (150, 2)])
@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_coef_and_intercept_are_the_model(Estimator, n_classes, k, offset, store):
    X, y = classes(600, 40, n_classes)
    X += offset
    model = Estimator(k, shrinkage=0.1).fit(X, y)

    def check():
        wanted = (X @ model.coef_.T + model.intercept_).squeeze()
        assert_allclose(model.decision_function(store(X)), wanted, atol=1e-8)
        assert_allclose(model.decision_function(store(X[:1])), wanted[:1], atol=1e-8)
        codes = wanted > 0 if n_classes == 2 else wanted.argmax(axis=1)
        assert_array_equal(model.predict(store(X)), codes)
        assert_array_equal(model.predict_proba(store(X)).argmax(axis=1), codes)

    check()
    model.intercept_[0] -= 5
    check()
    model.coef_[-1, 3] += 1e-6
    check()
    model.coef_ = -model.coef_
    check()


@every_estimator
def test_rows_far_from_the_origin_keep_their_digits(Estimator):
    X, y = classes(256, 8)
    X = np.round(4 * X)  # so that the moved rows and their means are exact
    near, far = (Estimator(shrinkage=0.1).fit(X + c, y).predict_proba(X + c) for c in (0, 2**40))
    assert_allclose(far, near, atol=1e-10)


def test_class_without_prior_is_never_predicted():
    X, y = classes()
    model = tr.FisherLDA(priors=[0, 0.5, 0.25, 0.25]).fit(X, y)
    assert not model.predict_proba(X)[:, 0].any()
    assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))


def test_explained_variance_with_many_classes():
    X, y = classes(2000, 250, 200)
    few, full = (tr.FisherLDA(k, shrinkage=0.1).fit(X, y) for k in (2, None))
    assert_allclose(few.explained_variance_ratio_, full.explained_variance_ratio_[:2])
    assert full.explained_variance_ratio_.sum() == pytest.approx(1)


@every_estimator
def test_errors_speak_of_the_users_call(Estimator):
    with pytest.raises(TypeError, match=rf"^{Estimator.__name__}\.__init__.*solver"):
        Estimator(solver="svd")
    for precompute in ("auto", False):
        with pytest.raises(ValueError, match="shrinkage=None.*20 rows.*100 features") as caught:
            Estimator(shrinkage=None, precompute=precompute).fit(*classes(20, 100))
        assert "fisher" not in str(caught.value)
    X, y = classes(n_classes=2)
    with pytest.raises(ValueError, match="alpha=0.*none of them varies"):
        Estimator(alpha=0).fit(np.c_[X, y], y)


@every_estimator
@pytest.mark.parametrize("solved", [False, True])
def test_read_only_state_is_not_written_to(Estimator, solved, tmp_path):
    X, y = classes(900, 400)
    model = Estimator(shrinkage=0.1).partial_fit(X[:500], y[:500])
    if solved:
        model.predict(X)
    joblib.dump(model, tmp_path / "model")
    mapped = joblib.load(tmp_path / "model", mmap_mode="r")
    assert_allclose(mapped.predict_proba(X), model.predict_proba(X))
    assert_allclose(mapped.partial_fit(X, y).coef_, model.partial_fit(X, y).coef_)


def test_batches_in_other_processes():
    X, y = classes(900, 400)
    models = [OneVsRestClassifier(tr.FisherLDA(), n_jobs=n_jobs) for n_jobs in (1, 2)]
    for model in models:
        model.partial_fit(X[:450], y[:450], range(4)).partial_fit(X[450:], y[450:])
    assert_allclose(*(model.decision_function(X) for model in models), atol=1e-9)


def test_declared_classes_are_remembered():
    X, y = classes()
    model = tr.FisherLDA().partial_fit(X[y < 2], y[y < 2], classes=[0, 1, 2])
    for holder in (model, pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match=r"\[3\].*classes"):
            holder.partial_fit(X, y)
        assert holder.partial_fit(X[y < 3], y[y < 3]).classes_.tolist() == [0, 1, 2]
    assert len(model.partial_fit(X, y, classes=range(4)).classes_) == 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("shape", [(300, 40), (60, 200)])
def test_copy_carries_on_from_fit(duplicate, shape, rng):
    (X, y), weights = classes(*shape), rng.random(shape[0])
    model = tr.FisherLDA(shrinkage=0.1).fit(X[:50], y[:50], weights[:50])
    before = model.coef_.copy()
    twin = duplicate(model).partial_fit(X[50:], y[50:], sample_weight=weights[50:])
    assert_allclose(twin.coef_, tr.FisherLDA(shrinkage=0.1).fit(X, y, weights).coef_)
    assert_array_equal(model.coef_, before)


@every_estimator
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        ((5000, 500), {"shrinkage": 0.1}),
        ((5000, 500), {"alpha": 0.1, "method": "accelerated"}),
        ((3000, 1024), {"shrinkage": 0.1}),
        ((1000, 1024), {"shrinkage": 0.1}),
    ],
)
def test_partial_fit_carries_on_from_a_sparse_fit(Estimator, shape, keywords, rng):
    X, y = rng.random(shape) * (rng.random(shape) < 0.02), np.arange(shape[0]) % 3
    X[np.arange(len(y)), y] += 0.1
    X = scipy.sparse.csr_array(X)
    model = Estimator(**keywords).fit(X[100:], y[100:]).partial_fit(X[:100], y[:100])
    whole = Estimator(**keywords, precompute=True).fit(X, y)
    assert_allclose(model.means_, whole.means_, atol=1e-14)
    assert_allclose(model.predict_proba(X), whole.predict_proba(X), atol=1e-5)


def test_a_fit_that_may_not_form_the_matrix_keeps_none():
    X, y = classes()
    model = tr.FisherLDA(precompute=False).fit(X, y).set_params(precompute="auto")
    with pytest.warns(UserWarning, match="starts anew"):
        model.partial_fit(X[:50], y[:50])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["format_1", "format_1_unsolved", "format_2", "format_3"])
@pytest.mark.filterwarnings("ignore:numpy.core.numeric is deprecated")  # format 1 names it
def test_stored_models_predict_as_they_did(name, monkeypatch):
    if np.__version__.startswith("1."):  # format 3 was stored with NumPy 2's name for this module
        monkeypatch.setitem(sys.modules, "numpy._core.numeric", sys.modules["numpy.core.numeric"])
    stored = pickle.loads((HERE / f"{name}.pickle").read_bytes())
    X, y = classes(60, 5, 3)
    models = {key: stored[key] for key in stored if f"{key} probabilities" in stored}
    assert len(models) >= 3
    for key, model in models.items():
        for holder in (pickle.loads(pickle.dumps(model)), model):
            assert_allclose(holder.predict_proba(X), stored[f"{key} probabilities"], atol=1e-9)
        assert model.result_.status is tr.Status.CONVERGED
        assert model.result_.history.n_iter[-1] == model.n_iter_
        automatic = "kurtosis" if name == "format_3" else "diagonal"
        assert model.shrinkage_target_ == (automatic if model.shrinkage == "auto" else "identity")
        assert clone(model).cv is None
    assert stored["stepwise"].partial_fit(X, y).means_.shape == (3, 5)
    if stored["stepwise"].shrinkage == "auto":
        assert stored["stepwise"].shrinkage_target_ == automatic

"""With metadata routing on, groups that are meant for a splitter must not break a fit."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_wine
from sklearn.ensemble import StackingClassifier
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score
from sklearn.multiclass import OneVsOneClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.semi_supervised import SelfTrainingClassifier

import traceratio as tr
from support import every_estimator

X, y = load_wine(return_X_y=True)


@pytest.fixture(autouse=True)
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def scores(model, n_groups):
    params = {"groups": np.arange(len(y)) % n_groups}
    return cross_val_score(model, X, y, cv=LeaveOneGroupOut(), params=params, error_score="raise")


class WithoutGroups(tr.FisherLDA):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight)


class WithGroupsAgain(WithoutGroups):
    def fit(self, X, y, groups=None):
        self.groups_ = groups
        return super().fit(X, y)


class WithKeywords(tr.FisherLDA):
    def fit(self, X, y, **keywords):
        self.groups_ = keywords.get("groups")
        return super().fit(X, y, **keywords)


WRAPPERS = {
    "alone": lambda model: model,
    "last step": lambda model: make_pipeline(StandardScaler(), model),
    "first step": lambda model: make_pipeline(model, tr.LinearDiscriminantAnalysis()),
    "one against one": OneVsOneClassifier,
    "calibrated": lambda model: CalibratedClassifierCV(model, cv=LeaveOneGroupOut()),
    "search": lambda model: GridSearchCV(model, {"n_components": [2]}, cv=LeaveOneGroupOut()),
}


@every_estimator
def test_one_group_in_a_training_set_is_warned_of(Estimator):
    with pytest.warns(UserWarning, match="group"):
        found = scores(Estimator(), 2)
    with sklearn.config_context(enable_metadata_routing=False):
        wanted = cross_val_score(
            Estimator(), X, y, cv=LeaveOneGroupOut().split(X, y, np.arange(len(y)) % 2)
        )
    assert_array_equal(found, wanted)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("Estimator", [tr.FisherLDA, WithoutGroups])
def test_groups_reach_only_a_fit_that_takes_them(Estimator, wrapper):
    assert scores(WRAPPERS[wrapper](Estimator()), 4).min() > 0.9


def test_a_subclass_without_groups_can_still_ask_for_weights():
    model, weights = WithoutGroups().set_fit_request(sample_weight=True), 1.0 + y
    search = GridSearchCV(model.set_score_request(sample_weight=False), {}, cv=LeaveOneGroupOut())
    search.fit(X, y, groups=np.arange(len(y)) % 3, sample_weight=weights)
    assert_array_equal(search.best_estimator_.coef_, tr.FisherLDA().fit(X, y, weights).coef_)


@pytest.mark.parametrize("Estimator", [WithGroupsAgain, WithKeywords])
def test_a_subclass_that_takes_groups_gets_them(Estimator):
    groups = np.arange(len(y)) % 3
    assert_array_equal(make_pipeline(Estimator()).fit(X, y, groups=groups)[0].groups_, groups)


@every_estimator
def test_groups_for_other_rows_name_the_remedy(Estimator):
    labels, groups = np.where(np.arange(len(y)) % 5, y, -1), np.arange(len(y)) % 4
    with pytest.raises(ValueError, match=r"groups has shape.*set_fit_request\(groups=False\)"):
        SelfTrainingClassifier(Estimator()).fit(X, labels, groups=groups)


@pytest.mark.filterwarnings("ignore:y contains no unlabeled")
@pytest.mark.parametrize(
    "wrap", [SelfTrainingClassifier, lambda model: StackingClassifier([("lda", model)], cv=2)]
)
def test_declined_groups_reach_only_the_splitter(wrap):
    assert scores(wrap(tr.FisherLDA().set_fit_request(groups=False)), 4).min() > 0.9


@every_estimator
def test_weights_arrive_unasked_where_scikit_learns_do(Estimator):
    if not sklearn.get_config().get("enable_metadata_auto_requests"):
        pytest.skip("Needs scikit-learn 1.10.")
    weights = 0.5 + y
    routed = make_pipeline(Estimator()).fit(X, y, sample_weight=weights)
    assert_array_equal(routed[0].coef_, Estimator().fit(X, y, weights).coef_)
    assert routed.score(X, y, sample_weight=weights) == routed[0].score(X, y, weights)
    declined = Estimator().set_fit_request(sample_weight=False)
    routed = make_pipeline(StandardScaler(), declined)
    assert_array_equal(routed.fit(X, y, sample_weight=weights)[1].priors_, np.bincount(y) / len(y))

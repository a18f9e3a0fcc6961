"""Public classes are stored under their public names."""

import inspect
import pickle
from typing import Protocol

import cloudpickle
import pytest
import sklearn.exceptions

import traceratio as tr
from support import classes

CLASSES = [name for name in tr.__all__ if inspect.isclass(getattr(tr, name))]


@pytest.mark.parametrize("name", CLASSES)
def test_pickles_name_the_public_path(name):
    assert pickle.dumps(getattr(tr, name), 0).startswith(f"ctraceratio\n{name}\n".encode())


def test_a_subclass_keeps_its_own_module_and_can_be_sent_to_a_worker():
    class Mine(tr.FisherLDA):
        pass

    X, y = classes()
    model = Mine().fit(X, y)
    sent = pickle.loads(cloudpickle.dumps(model))
    assert type(sent).__module__ == __name__
    assert (sent.predict(X) == model.predict(X)).all()


class Described(Protocol):
    def describe(self) -> str:
        return type(self).__name__


@pytest.mark.parametrize("name", [name for name in CLASSES if hasattr(getattr(tr, name), "fit")])
def test_a_subclass_may_also_implement_a_protocol(name):
    class Mine(getattr(tr, name), Described):
        pass

    X, y = classes(n_classes=2)
    model, plain = Mine().fit(X, y), getattr(tr, name)().fit(X, y)
    assert model.describe() == "Mine"
    assert (model.transform(X) == plain.transform(X)).all()


def test_the_estimators_warning_can_be_sent_from_a_worker():
    with pytest.warns(tr.ConvergenceWarning) as caught:
        tr.TraceRatioLDA(shrinkage=0.1, max_iter=1).fit(*classes())
    sent = pickle.loads(pickle.dumps(caught[0].message))
    assert type(sent) is caught[0].category
    assert isinstance(sent, sklearn.exceptions.ConvergenceWarning)
    assert str(sent) == str(caught[0].message)

"""Public classes are stored under their public names."""

import inspect
import pickle

import cloudpickle
import pytest

import traceratio as tr
from support import classes

CLASSES = [name for name in tr.__all__ if inspect.isclass(getattr(tr, name))]


@pytest.mark.parametrize("name", sorted(set(CLASSES) - {"Scatter"}))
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

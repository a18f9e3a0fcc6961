"""Models that leave the process through skops."""

import numpy as np
import pytest
import skops.io

import traceratio as tr
from shapes import labelled

MODELS = {
    "Fisher": tr.FisherLDA,
    "trace ratio": tr.TraceRatioLDA,
    "svd": tr.LinearDiscriminantAnalysis,
    "eigen": lambda: tr.LinearDiscriminantAnalysis("eigen", "auto"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(90, 5, 3), (24, 150, 3)])
def test_skops(name, shape):
    X, y = labelled(*shape)
    model = MODELS[name]().fit(X, np.array(list("abc"))[y])
    loaded = through_skops(model)
    for method in ("predict", "predict_proba", "transform"):
        np.testing.assert_array_equal(getattr(loaded, method)(X), getattr(model, method)(X))
    if hasattr(model, "result_"):
        assert loaded.result_.status is model.result_.status


def through_skops(model):
    stored = skops.io.dumps(model)
    untrusted = skops.io.get_untrusted_types(data=stored)
    assert {name.rpartition(".")[0] for name in untrusted} == {"traceratio"}
    return skops.io.loads(stored, trusted=untrusted)


@pytest.mark.parametrize("kind", [tr.ContrastivePCA, tr.MarginalFisher])
def test_skops_keeps_transformers(kind):
    X, y = labelled(90, 5, 2)
    model = kind().fit(X, y)
    np.testing.assert_array_equal(through_skops(model).transform(X), model.transform(X))


@pytest.mark.parametrize("kind", [tr.FisherLDA, tr.TraceRatioLDA])
def test_skops_keeps_unsolved_batches(kind):
    X, y = labelled(90, 5, 3)
    model = kind().partial_fit(X[:60], y[:60])
    loaded = through_skops(model)
    for each in (model, loaded):
        each.partial_fit(X[60:], y[60:])
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))

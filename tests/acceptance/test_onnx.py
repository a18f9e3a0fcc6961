"""Models that leave the process as ONNX."""

import copy

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

import traceratio as tr
from shapes import labelled

pytest.importorskip("traceratio.onnx", exc_type=ImportError)
skl2onnx = pytest.importorskip("skl2onnx")
onnxruntime = pytest.importorskip("onnxruntime", exc_type=ImportError)

MODELS = [
    tr.FisherLDA(),
    tr.TraceRatioLDA(),
    tr.LinearDiscriminantAnalysis(),
    tr.LinearDiscriminantAnalysis("eigen", "auto"),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=repr)
TOLERANCES = {np.float32: 1e-5, np.float64: 1e-11}


def export(model, X, **keywords):
    tr.onnx.register()
    return skl2onnx.to_onnx(model, X[:1], **keywords)


def run(model, X, target_opset=None, **options):
    graph = export(model, X, options=options or None, target_opset=target_opset)
    session = onnxruntime.InferenceSession(
        graph.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    is_frame = isinstance(X, pd.DataFrame)
    return session.run(None, {name: X[[name]].to_numpy() for name in X} if is_frame else {"X": X})


def assert_same_answers(model, X, atol, **options):
    labels, probabilities = run(model, X, zipmap=False, **options)
    np.testing.assert_allclose(probabilities, model.predict_proba(X), rtol=0, atol=atol)
    assert labels.tolist() == model.predict(X).tolist()


@each_model
@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_classifier(model, n_classes, dtype):
    X, y = labelled(200, 6, n_classes)
    model = clone(model).fit(X, 2**40 - y)
    model.intercept_[0] -= 1
    X = X.astype(dtype)
    assert_same_answers(model, X, TOLERANCES[dtype])
    scores = run(model, X, zipmap=False, raw_scores=True)[1]
    scores = scores[:, 1] if n_classes == 2 else scores
    np.testing.assert_allclose(scores, model.decision_function(X), atol=TOLERANCES[dtype])
    projected = run(model, X, transform=True)[0]
    np.testing.assert_allclose(projected, model.transform(X), atol=TOLERANCES[dtype])


@each_model
@pytest.mark.parametrize("dtype", TOLERANCES)
def test_string_labels_in_a_zipmap(model, dtype):
    X, y = labelled(100, 4, 3)
    pipeline = make_pipeline(StandardScaler(), clone(model)).fit(X, np.array(["é", "b", "cc"])[y])
    labels, maps = run(pipeline, X.astype(dtype))
    assert list(labels) == pipeline.predict(X).tolist()
    probabilities = [[row[label] for label in pipeline.classes_] for row in maps]
    np.testing.assert_allclose(probabilities, pipeline.predict_proba(X), atol=1e-5)


@each_model
def test_transformer_inside_containers(model):
    X, y = labelled(200, 6, 3)
    scaled = make_pipeline(StandardScaler(), clone(model))
    for pipeline in (
        make_pipeline(clone(model), LogisticRegression()),
        make_pipeline(scaled, tr.FisherLDA()),
        make_pipeline(make_union(scaled, StandardScaler()), LogisticRegression()),
        make_pipeline(make_column_transformer((model, [0, 2, 3])), LogisticRegression()),
        GridSearchCV(scaled, {"standardscaler__with_std": [True]}, cv=2),
    ):
        assert_same_answers(clone(pipeline).fit(X, y), X.astype(np.float32), 1e-5)


@pytest.mark.parametrize("model", [*MODELS, tr.LinearDiscriminantAnalysis("lsqr")], ids=repr)
def test_far_from_the_origin(model):
    X, y = labelled(200, 6, 3)
    X += 1e4
    assert_same_answers(clone(model).fit(X, y), X.astype(np.float32), 1e-5)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("priors", [[0, 1], [1, 0], [0, 0.5, 0.5]])
def test_class_without_prior(priors):
    X, y = labelled(100, 4, len(priors))
    model = tr.LinearDiscriminantAnalysis("lsqr", priors=priors).fit(X, y)
    assert_same_answers(model, X.astype(np.float32), 1e-5)


def test_integer_input_and_an_old_opset():
    X, y = labelled(100, 4, 2)
    X = (10 * X).astype(np.int64)
    assert_same_answers(tr.FisherLDA().fit(X, y > 0), X, 1e-5, target_opset=11)


@each_model
@pytest.mark.parametrize("dtypes", ["dddd", "ffff", "qfdf", "qqqq"])
def test_every_column_of_a_frame_is_read(model, dtypes):
    X, y = labelled(200, 4, 3)
    frame = pd.DataFrame(
        {n: (9 * x).astype(t) for n, x, t in zip("abcd", X.T, dtypes, strict=True)}
    )
    for fitted in (clone(model), make_pipeline(clone(model), LogisticRegression())):
        assert_same_answers(fitted.fit(frame, y), frame, 1e-5)
        reversed_columns = run(fitted, frame[list("dcba")], zipmap=False)[1]
        np.testing.assert_allclose(reversed_columns, fitted.predict_proba(frame), atol=1e-5)


@each_model
def test_transformer_inside_ensembles(model):
    X, y = labelled(200, 6, 3)
    members = [("reduced", make_pipeline(model, LogisticRegression())), ("plain", model)]
    for whole in (
        VotingClassifier(members, voting="soft", flatten_transform=False),
        StackingClassifier(members, cv=2),
    ):
        assert_same_answers(clone(whole).fit(X, y), X.astype(np.float32), 1e-5)


def test_options_are_left_alone():
    X, y = labelled(100, 4, 3)
    pipeline = make_pipeline(tr.FisherLDA(), LogisticRegression()).fit(X, y)
    for owner in (id(pipeline[-1]), LogisticRegression):
        for own in ({}, {id(pipeline[0]): {"zipmap": False}}):
            options = {owner: {"zipmap": False}} | own
            before = copy.deepcopy(options)
            export(pipeline, X, options=options)
            assert options == before


def test_declared_width_at_low_rank():
    X, y = labelled(100, 4, 3)
    X = X[:, [0, 0]]
    graph = export(tr.LinearDiscriminantAnalysis().fit(X, y), X, options={"transform": True})
    assert graph.graph.output[0].type.tensor_type.shape.dim[1].dim_value == 1


def test_refusals():
    X, y = labelled(100, 4, 2)
    with pytest.raises(ValueError, match="3 columns.*fitted on 4"):
        run(tr.FisherLDA().fit(X, y), X[:, :3])
    with pytest.raises(NotFittedError):
        run(tr.FisherLDA(), X)
    with pytest.raises(NotImplementedError, match="lsqr"):
        run(tr.LinearDiscriminantAnalysis("lsqr").fit(X, y), X, transform=True)

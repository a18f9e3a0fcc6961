"""Export of the classifiers to ONNX. Call `register`, then convert with skl2onnx as usual."""

import functools
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import check_is_fitted

from ._estimators import FisherLDA, LinearDiscriminantAnalysis, TraceRatioLDA
from ._linalg import Array
from ._runtime.resources import missing_extra

try:
    from skl2onnx import update_registered_converter, update_registered_parser
    from skl2onnx._parse import (
        _apply_zipmap,
        _parse_sklearn,
        _parse_sklearn_classifier,
        sklearn_parsers_map,
    )
    from skl2onnx.algebra import onnx_ops
    from skl2onnx.common import data_types
    from skl2onnx.common._registration import get_converter, register_converter
    from skl2onnx.common.shape_calculator import calculate_linear_classifier_output_shapes
    from skl2onnx.common.utils_classifier import get_label_classes
    from skl2onnx.sklapi import CastTransformer
except ImportError as error:
    raise missing_extra("ONNX export", "onnx") from error

__all__ = ["register"]

_ESTIMATORS = FisherLDA, LinearDiscriminantAnalysis, TraceRatioLDA
_OPTIONS = {
    "zipmap": [True, False, "columns"],
    **{name: [True, False] for name in ("nocl", "output_class_labels", "raw_scores", "transform")},
}
# For each conversion under way, these are the ids of the estimators that feed another step.
_transformer_ids: weakref.WeakKeyDictionary[Any, set[int]] = weakref.WeakKeyDictionary()


@functools.cache
def register() -> None:
    """Let `skl2onnx.to_onnx` convert the three classifiers, alone or inside a pipeline.

    These are `FisherLDA`, `TraceRatioLDA` and `LinearDiscriminantAnalysis`. Each exports its
    labels and probabilities. It exports its `transform` instead where it feeds another step, or
    is given the option ``{"transform": True}``. Calling this again does nothing.

    Examples
    --------
    >>> import traceratio as tr
    >>> from skl2onnx import to_onnx
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> tr.onnx.register()
    >>> graph = to_onnx(tr.FisherLDA().fit(X, y), X[:1], options={"zipmap": False})
    >>> [output.name for output in graph.graph.output]
    ['label', 'probabilities']
    """
    for kind in _ESTIMATORS:
        alias = f"Traceratio{kind.__name__}"
        update_registered_converter(kind, alias, _shapes, _convert, parser=_parse, options=_OPTIONS)
    # skl2onnx does not tell a step where it stands, so the step's parent has to.
    for kind in (Pipeline, FeatureUnion, ColumnTransformer):
        update_registered_parser(kind, _parent_parser(sklearn_parsers_map[kind]))
    # An ensemble's pipelines bypass their parser and go straight to their converter.
    theirs = get_converter("SklearnPipeline")

    def convert_pipeline(scope: Any, operator: Any, container: Any) -> None:
        with _as_transformers(scope, operator.raw_operator):
            theirs(scope, operator, container)

    register_converter("SklearnPipeline", convert_pipeline, True, theirs.get_allowed_options())


def _parent_parser(theirs: Callable[..., Any]) -> Callable[..., Any]:
    """Returns skl2onnx's parser of a composite estimator, run inside `_as_transformers`."""

    def parse(scope: Any, model: Any, inputs: Any, custom_parsers: Any = None) -> Any:
        with _as_transformers(scope, model):
            return theirs(scope, model, inputs, custom_parsers=custom_parsers)

    return parse


@contextmanager
def _as_transformers(scope: Any, parent: Any) -> Iterator[None]:
    """Marks our estimators among the parent's transforming steps, so they export `transform`."""
    if isinstance(parent, Pipeline):
        steps = parent.steps[:-1]
    else:
        steps = (
            parent.transformer_list if isinstance(parent, FeatureUnion) else parent.transformers_
        )
    finals = (_final_step(step[1]) for step in steps)
    ours = {id(step) for step in finals if type(step) in _ESTIMATORS}
    outer, without_options = _transformer_ids.get(scope, set()), ours - set(scope.options or ())
    _transformer_ids[scope] = outer | ours
    try:
        yield
    finally:
        _transformer_ids[scope] = outer
        # skl2onnx takes these steps for classifiers, and writes that into the caller's options.
        for key in without_options.intersection(scope.options or ()):
            del scope.options[key]


def _final_step(step: Any) -> Any:
    """Returns the last estimator of nested pipelines, or the step itself if it is no pipeline."""
    return _final_step(step.steps[-1][1]) if isinstance(step, Pipeline) else step


def _one_matrix(scope: Any, model: Any, inputs: list[Any]) -> list[Any]:
    """Returns a list of one input, which joins a frame's separate columns in `fit`'s order."""
    if len(inputs) == 1:
        return inputs
    by_name = {each.raw_name: each for each in inputs}
    if set(names := getattr(model, "feature_names_in_", ())) == set(by_name):
        inputs = [by_name[name] for name in names]
    is_double = any(isinstance(each.type, data_types.DoubleTensorType) for each in inputs)
    cast = CastTransformer(dtype=np.float64 if is_double else np.float32)
    tensor_type = data_types.DoubleTensorType if is_double else data_types.FloatTensorType
    columns = [
        each if isinstance(each.type, tensor_type) else _parse_sklearn(scope, cast, [each])[0]
        for each in inputs
    ]
    joining = scope.declare_local_operator("SklearnConcat")
    joining.inputs = columns
    joining.outputs.append(scope.declare_local_variable("columns", tensor_type()))
    return list(joining.outputs)


def _parse(scope: Any, model: Any, inputs: Any, custom_parsers: Any = None) -> Any:
    """Returns the outputs that it declares: the projection, or the labels and probabilities."""
    check_is_fitted(model)
    inputs = _one_matrix(scope, model, inputs)
    options = scope.get_options(model, {"transform": False, "zipmap": True})
    options["transform"] |= id(model) in _transformer_ids.get(scope, ())
    output_type = data_types.guess_tensor_type(inputs[0].type)
    is_double = isinstance(output_type, data_types.DoubleTensorType)
    if not options["transform"] and not (is_double and options["zipmap"] is True):
        return _parse_sklearn_classifier(scope, model, inputs, custom_parsers=custom_parsers)
    operator = scope.declare_local_operator(f"Traceratio{type(model).__name__}", model)
    operator.inputs = inputs
    if options["transform"]:
        operator.outputs.append(scope.declare_local_variable("variable", output_type))
        return operator.outputs
    # ZipMap takes only single precision.
    single = data_types.FloatTensorType()
    operator.outputs.append(scope.declare_local_variable("label", data_types.Int64TensorType()))
    operator.outputs.append(scope.declare_local_variable("probabilities", single))
    return _apply_zipmap(True, scope, model, single, list(operator.outputs))


def _shapes(operator: Any) -> None:
    """Checks the width of the input, and declares the shapes of the outputs."""
    model, shape = operator.raw_operator, operator.inputs[0].type.shape or [None]
    if isinstance(shape[-1], int) and shape[-1] != model.n_features_in_:
        raise ValueError(
            f"The input has {shape[-1]} columns, but {type(model).__name__} was fitted on "
            f"{model.n_features_in_}. Export it with a row of the data that it was fitted on."
        )
    if len(operator.outputs) > 1:
        calculate_linear_classifier_output_shapes(operator)
    else:
        n_rows = operator.inputs[0].get_first_dimension()
        operator.outputs[0].type.shape = [n_rows, _projection(model)[0].shape[1]]


def _convert(scope: Any, operator: Any, container: Any) -> None:
    """Writes the nodes that compute the declared outputs."""
    model, outputs = operator.raw_operator, operator.outputs
    is_double = isinstance(operator.inputs[0].type, data_types.DoubleTensorType)
    dtype = np.float64 if is_double else np.float32
    proto_type = data_types.guess_proto_type(data_types.guess_tensor_type(operator.inputs[0].type))
    # Centred rows keep their digits, however far the data are from the origin.
    centre = (np.asarray(model.priors_, float) @ model.means_).astype(dtype)

    def node(kind: str, *inputs: Any, **attributes: Any) -> Any:
        operation = getattr(onnx_ops, f"Onnx{kind}")
        return operation(*inputs, op_version=container.target_opset, **attributes)

    def affine(weights: Array, at_centre: Array, **attributes: Any) -> Any:
        centred = node("Sub", node("Cast", operator.inputs[0], to=proto_type), centre)
        # A class without prior has an infinite offset, which softmax would turn into NaN.
        at_centre = at_centre.clip(np.finfo(dtype).min / 4, np.finfo(dtype).max / 4)
        product = node("MatMul", centred, np.ascontiguousarray(weights, dtype))
        return node("Add", product, at_centre.astype(dtype), **attributes)

    if len(outputs) == 1:
        vectors, origin = _projection(model)
        at_centre = (centre.astype(float) - (0 if origin is None else origin)) @ vectors
        affine(vectors, at_centre, output_names=outputs[:1]).add_to(scope, container)
        return
    is_raw = container.get_options(model, {"raw_scores": False})["raw_scores"]
    scores = affine(*_scores(model, centre, is_raw))
    classes = np.asarray(get_label_classes(scope, model))
    classes = classes.astype(object if isinstance(classes[0], str) else np.int64)
    best = node("ArgMax", scores, axis=1, keepdims=0)
    node("Gather", classes, best, output_names=outputs[:1]).add_to(scope, container)
    result = scores if is_raw else node("Softmax", scores, axis=1)
    result_type = data_types.guess_proto_type(outputs[1].type)
    node("Cast", result, to=result_type, output_names=outputs[1:]).add_to(scope, container)


def _projection(model: Any) -> tuple[Array, Array | None]:
    """Returns the vectors of `transform`, and the point that it maps to zero."""
    if isinstance(model, LinearDiscriminantAnalysis):
        return model._projection()
    return model.components_.T, model.xbar_


def _scores(model: Any, centre: Array, is_raw: bool) -> tuple[Array, Array]:
    """Returns the weights of x - centre, and the offsets, for every class."""
    coef = np.asarray(model.coef_, float)
    offsets = model.intercept_ + coef @ centre
    if len(model.classes_) == 2:
        signs = np.array([-1, 1]) / (1 if is_raw else 2)
        return coef.T * signs, offsets * signs
    if is_raw:
        return coef.T, offsets
    # What all classes share cancels in softmax, and may dwarf their differences.
    return (coef - coef.mean(axis=0)).T, offsets - offsets[np.isfinite(offsets)].max()

"""Teaches skl2onnx the three estimators. Call `register`, then convert as usual."""

import functools
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import check_is_fitted

from ._estimators import FisherLDA, LinearDiscriminantAnalysis, TraceRatioLDA
from ._linalg import Array

try:
    from skl2onnx import update_registered_converter, update_registered_parser
    from skl2onnx._parse import _apply_zipmap, _parse_sklearn_classifier, sklearn_parsers_map
    from skl2onnx.algebra import onnx_ops
    from skl2onnx.common import data_types
    from skl2onnx.common.shape_calculator import calculate_linear_classifier_output_shapes
    from skl2onnx.common.utils_classifier import get_label_classes
except ImportError as error:
    raise ImportError("ONNX export needs skl2onnx. Install it: pip install skl2onnx") from error

__all__ = ["register"]

_ESTIMATORS = FisherLDA, LinearDiscriminantAnalysis, TraceRatioLDA
_OPTIONS = {
    "zipmap": [True, False, "columns"],
    **{name: [True, False] for name in ("nocl", "output_class_labels", "raw_scores", "transform")},
}


@functools.cache
def register() -> None:
    """Let `skl2onnx.to_onnx` convert the estimators, alone or inside a pipeline.

    An estimator exports its labels and probabilities; or its `transform`, where it feeds another
    step or has the option ``{"transform": True}``.
    """
    for kind in _ESTIMATORS:
        alias = f"Traceratio{kind.__name__}"
        update_registered_converter(kind, alias, _shapes, _convert, parser=_parse, options=_OPTIONS)
    # skl2onnx does not tell a step where it stands, so the containers have to.
    for container in (Pipeline, FeatureUnion, ColumnTransformer):
        update_registered_parser(container, _marking(sklearn_parsers_map[container]))


def _marking(parse: Any) -> Any:
    def marking(scope: Any, model: Any, inputs: Any, custom_parsers: Any = None) -> Any:
        for step in _transformers(model):
            while isinstance(step, Pipeline):
                step = step.steps[-1][1]
            if type(step) in _ESTIMATORS:
                scope.add_options(id(step), {"transform": True})
        return parse(scope, model, inputs, custom_parsers=custom_parsers)

    return marking


def _transformers(container: Any) -> list[Any]:
    if isinstance(container, Pipeline):
        return [step for _, step in container.steps[:-1]]
    is_union = isinstance(container, FeatureUnion)
    return [
        each[1] for each in (container.transformer_list if is_union else container.transformers_)
    ]


def _parse(scope: Any, model: Any, inputs: Any, custom_parsers: Any = None) -> Any:
    check_is_fitted(model)
    options = scope.get_options(model, {"transform": False, "zipmap": True})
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
    if len(operator.outputs) > 1:
        calculate_linear_classifier_output_shapes(operator)
    else:
        n_rows = operator.inputs[0].get_first_dimension()
        operator.outputs[0].type.shape = [n_rows, operator.raw_operator._n_features_out]


def _convert(scope: Any, operator: Any, container: Any) -> None:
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
        affine(*_projection(model, centre), output_names=outputs[:1]).add_to(scope, container)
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


def _projection(model: Any, centre: Array) -> tuple[Array, Array]:
    if isinstance(model, LinearDiscriminantAnalysis):
        vectors, origin = model._projection()
    else:
        vectors, origin = model.components_.T, model.xbar_
    return vectors, (centre.astype(float) - (0 if origin is None else origin)) @ vectors


def _scores(model: Any, centre: Array, is_raw: bool) -> tuple[Array, Array]:
    """The weights of x - centre, and the offsets, for every class."""
    coef = np.asarray(model.coef_, float)
    offsets = model.intercept_ + coef @ centre
    if len(model.classes_) == 2:
        signs = np.array([-1, 1]) / (1 if is_raw else 2)
        return coef.T * signs, offsets * signs
    if is_raw:
        return coef.T, offsets
    # What all classes share cancels in softmax, and may dwarf their differences.
    return (coef - coef.mean(axis=0)).T, offsets - offsets[np.isfinite(offsets)].max()

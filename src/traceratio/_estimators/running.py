"""The class statistics and S_W that `partial_fit` carries from one batch to the next."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._data.labels import as_labels, class_codes, sorted_classes, united_classes
from .._linalg import Array, inner_products
from .._operators.within import WithinScatter

Running = dict[str, Any]
"""Plain arrays, so that a pickle names no private class. None of them is ever written to."""

# Up to this many features, `fit` keeps what `partial_fit` needs to carry on from it.
_KEPT_FEATURES = 1024


def as_running(classes: Array, statistics: ClassStatistics, **within: Any) -> Running:
    fields = dataclasses.fields(ClassStatistics)
    arrays = {field.name: getattr(statistics, field.name) for field in fields}
    return {"classes": classes, "statistics": arrays, **within}


def kept_by_fit(classes: Array, core: WithinScatter) -> Running | None:
    """S_W as the fit has formed it; or for wide data the smaller Y with S_W = Y'Y."""
    if core.size > _KEPT_FEATURES or not core.may_form:
        return None
    if core.is_formed:
        return as_running(classes, core.statistics, within=core.formed.matrix)
    if "in_float32" in vars(core):
        return as_running(classes, core.statistics, within=core.in_float32.matrix, is_rough=True)
    if core.rows is None or core.statistics.n_rows > core.size:
        return None
    rows, _, weights = core.rows.centred(core.statistics)
    return as_running(classes, core.statistics, rows=rows, weights=weights)


def as_core(running: Running, classes: Array | None = None) -> WithinScatter:
    """Among `classes`, if given, which include its own."""
    statistics, within = ClassStatistics(**running["statistics"]), running.get("within")
    if within is None:
        shares = running["weights"] / statistics.total_weight
        within = inner_products(np.sqrt(shares)[:, None] * running["rows"])
    if classes is not None:
        statistics = statistics.placed(class_codes(running["classes"], classes), len(classes))
    return WithinScatter(statistics, None, matrix=within)


def merged(old: Running | None, found: Array, batch: WithinScatter, declared: Any) -> Running:
    """A new state. `declared` are all the classes there may be, from now on."""
    classes = found if old is None else _union(old["classes"], found)
    if declared is not None:
        declared = sorted_classes(as_labels(declared, len(declared)))
    elif old is not None and old.get("is_closed"):
        declared = old["classes"]
    if declared is not None:
        if len(_union(declared, classes)) > len(declared):
            strays = [label for label in classes.tolist() if label not in declared.tolist()]
            raise ValueError(
                f"The labels {strays} are not in `classes`, as given to this or an earlier call. "
                "Drop those rows, or pass `classes` with the labels added."
            )
        classes = declared
    statistics = batch.statistics.placed(class_codes(found, classes), len(classes))
    within = batch.formed.matrix
    if old is not None:
        earlier = as_core(old, classes)
        within = inner_products(earlier.statistics.merging_factor(statistics).T)
        within += earlier.statistics.total_weight * earlier.formed.matrix
        within += statistics.total_weight * batch.formed.matrix
        statistics = earlier.statistics.merged(statistics)
        statistics.require_in_range()
        within /= statistics.total_weight
        if old.get("is_rough"):
            warnings.warn(
                "The earlier fit formed S_W in single precision, so its rows count only to about "
                "seven digits. For all of them, fit with precompute=True.",
                stacklevel=3,
            )
    return as_running(classes, statistics, within=within, is_closed=declared is not None)


def _union(first: Array, second: Array) -> Array:
    if isinstance(first[0], str) != isinstance(second[0], str):
        raise ValueError(
            "These labels mix strings and numbers with the earlier ones. Use one type throughout."
        )
    return united_classes(first, second)

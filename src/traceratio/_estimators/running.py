"""The class statistics and S_W that `partial_fit` carries from one batch to the next."""

import dataclasses
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._data.labels import class_codes, sorted_classes
from .._operators.within import WithinCore
from .._typing import Array

Running = dict[str, Any]
"""Plain arrays, so that a pickle names no private class."""


def as_running(classes: Array, core: WithinCore) -> Running:
    fields = dataclasses.fields(ClassStatistics)
    arrays = {field.name: getattr(core.statistics, field.name) for field in fields}
    return {"classes": classes, "within": core.formed.matrix, "statistics": arrays}


def as_core(running: Running, classes: Array | None = None) -> WithinCore:
    """Among `classes`, if given, which include its own."""
    statistics = ClassStatistics(**running["statistics"])
    if classes is not None:
        own: Array = running["classes"]
        statistics = statistics.placed(class_codes(own, classes), len(classes))
    return WithinCore(statistics, None, matrix=running["within"])


def merged(old: Running | None, batch: Running, declared: Any) -> Running:
    """A new state; neither argument changes. `declared` are all the classes there may be."""
    classes = batch["classes"] if old is None else _union(old["classes"], batch["classes"])
    if declared is not None:
        declared = sorted_classes(np.asarray(declared))
        if len(_union(declared, classes)) > len(declared):
            raise ValueError(
                f"The labels {np.setdiff1d(classes, declared).tolist()} are not in `classes`. "
                "Add them, or leave `classes` out to let new classes join."
            )
        classes = declared
    core = as_core(batch, classes)
    if old is not None:
        earlier = as_core(old, classes)
        statistics = earlier.statistics.merged(core.statistics)
        statistics.require_in_range()
        core = WithinCore(statistics, None, matrix=earlier.merged_matrix(core))
    return as_running(classes, core)


def _union(first: Array, second: Array) -> Array:
    # NumPy would quietly turn numbers into strings.
    if isinstance(first[0], str) != isinstance(second[0], str):
        raise ValueError(
            "These labels mix strings and numbers with the earlier ones. Use one type throughout."
        )
    return sorted_classes(np.concatenate([first, second]))

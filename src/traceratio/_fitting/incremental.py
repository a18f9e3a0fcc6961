"""The statistics and S_W that `partial_fit` carries from one batch to the next.

Let a class have weights a and b in two sets of rows, and means that differ by d. Its sum of
squares and products in their union is the sum of the two sets' own, plus d d' ab / (a + b).
"""

import dataclasses
from typing import Any

import numpy as np

from .._data import ClassStatistics
from .._data.labels import as_labels, class_codes, sorted_classes, united_classes
from .._linalg import Array, inner_products
from .._operators.within import WithinScatter
from .._runtime.warn import warn_user
from .target import GAUSSIAN_KURTOSIS

Running = dict[str, Any]
"""Plain arrays, so that a pickle names no private class. None of them is ever written to.

"moments" holds each class's central sums of powers 2 to 4. Formats 1 and 2 lack it.
"""


def kept_by_fit(
    classes: Array, has_rows: Array, within: WithinScatter, moments: Array | None
) -> Running | None:
    """Returns the state from which `partial_fit` carries on, or None if S_W may not be formed.

    The state holds S_W, which is formed now if need be, or its float32 form if the fit used only
    that. If neither exists and there are no more rows than columns, it holds the centred rows.
    """
    if not within.may_form:
        return None
    running = _as_running(
        classes[has_rows], within.statistics, moments=moments, empty=classes[~has_rows]
    )
    if not within.is_formed and "in_float32" in vars(within):
        return running | {"within": within.in_float32.matrix, "is_float32": True}
    if within.is_formed or within.rows is None or within.statistics.n_rows > within.size:
        return running | {"within": within.formed.matrix}
    rows, _, weights = within.rows.centred(within.statistics)
    return running | {"rows": rows, "weights": weights}


def as_scatter(running: Running) -> WithinScatter:
    """Returns S_W of all the rows so far, with their statistics."""
    statistics, within = ClassStatistics(**running["statistics"]), running.get("within")
    if within is None:
        shares = running["weights"] / statistics.total_weight
        within = inner_products(np.sqrt(shares)[:, None] * running["rows"])
    return WithinScatter(statistics, None, matrix=within)


def merged(old: Running | None, found: Array, batch: WithinScatter, declared: Any) -> Running:
    """Returns a new state that also holds a batch, whose classes are `found`.

    `declared` are all the classes there may be from now on, if the user has listed them.
    """
    classes, is_closed = _classes(old, found, declared)
    assert batch.rows is not None
    places = class_codes(found, classes)
    statistics, within = batch.statistics.placed(places, len(classes)), batch.formed.matrix
    moments = np.zeros((len(classes), 3, batch.size))
    moments[places] = batch.rows.power_sums(np.ones(batch.size), True, batch.statistics)
    if old is None:
        return _as_running(classes, statistics, within=within, moments=moments, is_closed=is_closed)
    earlier, places = as_scatter(old), class_codes(old["classes"], classes)
    before = earlier.statistics.placed(places, len(classes))
    after = before.merged(statistics)
    after.require_in_range()
    within = inner_products(before.merging_factor(statistics).T)
    within += before.total_weight * earlier.formed.matrix
    within += statistics.total_weight * batch.formed.matrix
    within /= after.total_weight
    if old.get("is_float32"):
        warn_user(
            "The earlier fit formed S_W in single precision, so its rows count only to about "
            "seven digits. For all of them, fit with precompute=True."
        )
    running = _as_running(classes, after, within=within, is_closed=is_closed)
    if "moments" in old:
        with np.errstate(all="ignore"):  # a column whose powers overflow is taken to be Gaussian
            moments = _moved(moments, statistics, after.means)
            moments[places] += _moved(
                _moments(old, earlier.statistics), earlier.statistics, after.means[places]
            )
        running["moments"] = moments
    return running


def _as_running(classes: Array, statistics: ClassStatistics, **others: Any) -> Running:
    """Returns a state of the classes, the statistics as plain arrays, and the other entries."""
    arrays = vars(dataclasses.replace(statistics))  # a new copy has no cached properties
    return {"classes": classes, "statistics": arrays, **others}


def _moments(running: Running, statistics: ClassStatistics) -> Array:
    """Returns the state's moments, or those of Gaussian classes if its fit computed none."""
    if running["moments"] is not None:
        return running["moments"]
    variances = statistics.within_variances
    each_row = np.array([variances, 0 * variances, GAUSSIAN_KURTOSIS * variances**2])
    return statistics.weights[:, None, None] * each_row


def _moved(moments: Array, statistics: ClassStatistics, centres: Array) -> Array:
    """Returns each class's sums of powers 2 to 4 about `centres`, given those about its mean.

    They follow from the binomial theorem.
    """
    (second, third, fourth), weights = moments.transpose(1, 0, 2), statistics.weights[:, None]
    d = np.where(weights > 0, statistics.means - centres, 0)
    return np.stack(
        [
            second + weights * d * d,
            third + d * (3 * second + weights * d * d),
            fourth + d * (4 * third + d * (6 * second + weights * d * d)),
        ],
        axis=1,
    )


def _classes(old: Running | None, found: Array, declared: Any) -> tuple[Array, bool]:
    """Returns all the classes so far, and whether the user has ruled out any others.

    `found` are the batch's classes. Refuses a label outside `declared`, or outside an earlier
    call's list if `declared` is None.
    """
    classes = found if old is None else _union(old["classes"], found)
    if old is not None and declared is None and len(old.get("empty", ())):
        classes = _union(classes, old["empty"])  # those of weight zero in the fit before
    if declared is not None:
        if not len(declared):
            raise ValueError("classes is empty. List all the labels, or leave it out.")
        declared = sorted_classes(as_labels(declared, len(declared), "classes"), "classes")
    elif old is not None and old.get("is_closed"):
        declared = old["classes"]
    if declared is None:
        return classes, False
    if len(_union(declared, classes)) > len(declared):
        unknown = [label for label in classes.tolist() if label not in declared.tolist()]
        raise ValueError(
            f"The labels {unknown} are not in `classes`, as given to this or an earlier call. "
            "Drop those rows, or pass `classes` with the labels added."
        )
    return declared, True


def _union(first: Array, second: Array) -> Array:
    """Returns the sorted labels of both. Refuses strings beside numbers."""
    if isinstance(first[0], str) != isinstance(second[0], str):
        raise ValueError(
            "These labels mix strings and numbers with the earlier ones. Use one type throughout."
        )
    return united_classes(first, second)

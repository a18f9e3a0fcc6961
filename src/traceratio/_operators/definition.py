"""What defines an operator's matrix, as plain values that a pickle can hold in any release.

A definition is a dictionary. Its "kind" says which other entries it has.

| kind   | the matrix | entries                                                       |
|--------|------------|---------------------------------------------------------------|
| within | S_W        | rows, may_form                                                |
| graph  | X'LX / n   | rows, W                                                       |
| formed | an array   | matrix, semidefinite, max_rank, precision, rounding_variances |

"rows" holds X, y and sample_weight. For rows in memory it also holds the precision of the user's
data, which X may no longer show. Nothing computed from the rows is stored, so all of that is free
to change. A change to these entries needs a step in `_compat/operators.py`.
"""

import dataclasses
from typing import Any

from .._data import Rows, labelled_rows
from .._data.rows import LocalRows


def inputs_of(rows: Any) -> dict[str, Any]:
    """Returns the arguments of `rows_from` that give these rows. Dask's stay lazy."""
    if not isinstance(rows, LocalRows):
        return dict(zip(("X", "y", "sample_weight"), rows.sources, strict=True))
    return {
        "X": rows.X,
        "y": rows.codes,
        "sample_weight": rows.weights,
        "precision": rows.precision,
    }


def rows_from(X: Any, y: Any, sample_weight: Any, precision: Any = None) -> Rows:
    """Returns the labelled rows, checked as any input is."""
    rows, _ = labelled_rows(X, y, sample_weight)
    return dataclasses.replace(rows, precision=precision) if isinstance(rows, LocalRows) else rows

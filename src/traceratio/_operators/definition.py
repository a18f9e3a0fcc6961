"""What defines an operator's matrix, as plain values that a pickle can hold in any release.

A definition is a dictionary. Its "kind" says which other entries it has.

| kind   | the matrix | entries                                                       |
|--------|------------|---------------------------------------------------------------|
| within | S_W        | rows, may_form                                                |
| graph  | X'LX / n   | rows, W                                                       |
| formed | an array   | matrix, semidefinite, max_rank, precision, rounding_variances |

"rows" holds X, y and sample_weight. For rows in memory it also holds the precision of the user's
data, which X may no longer show. Nothing computed from the rows is stored, so all of that is free
to change. A change to these entries needs a step in `migration`.
"""

import dataclasses
from typing import Any

from .._data import Rows, labelled_rows
from .._data.rows import LocalRows
from .._runtime import threads
from .graph import GraphScatter
from .operator import DenseMatrix, SymmetricMatrix, Zero
from .within import WithinScatter


def definition_of(matrix: SymmetricMatrix) -> dict[str, Any] | None:
    """Returns the definition of a matrix from `scatter`, `covariance` or `graph_scatter`."""
    if isinstance(matrix, Zero):
        return None
    if isinstance(matrix, WithinScatter):
        return {"kind": "within", "rows": _inputs_of(matrix.rows), "may_form": matrix.may_form}
    if isinstance(matrix, GraphScatter):
        return {"kind": "graph", "rows": _inputs_of(matrix.given_rows), "W": matrix.W}
    assert isinstance(matrix, DenseMatrix)
    return {
        "kind": "formed",
        "matrix": matrix.matrix,
        "semidefinite": matrix.semidefinite,
        "max_rank": matrix.max_rank(),
        "precision": matrix.precision,
        "rounding_variances": matrix.rounding_variances(),
    }


def matrix_from(definition: dict[str, Any]) -> SymmetricMatrix:
    """Returns the matrix that a definition stands for, after a pass over its rows if it has any."""
    entries = dict(definition)
    kind = entries.pop("kind")
    if kind == "formed":
        return DenseMatrix(**entries)
    with threads.own_pool():
        rows = _rows_from(**entries["rows"])
        if kind == "within":
            return WithinScatter(rows.statistics(), rows, entries["may_form"])
        assert isinstance(rows, LocalRows)
        return GraphScatter(rows, rows.statistics(), entries["W"])


def _inputs_of(rows: Any) -> dict[str, Any]:
    """Returns the arguments of `_rows_from` that give these rows. Dask's stay lazy."""
    if not isinstance(rows, LocalRows):
        return dict(zip(("X", "y", "sample_weight"), rows.sources, strict=True))
    return {
        "X": rows.X,
        "y": rows.codes,
        "sample_weight": rows.weights,
        "precision": rows.precision,
    }


def _rows_from(X: Any, y: Any, sample_weight: Any, precision: Any = None) -> Rows:
    """Returns the labelled rows, checked as any input is."""
    rows, _ = labelled_rows(X, y, sample_weight)
    return dataclasses.replace(rows, precision=precision) if isinstance(rows, LocalRows) else rows

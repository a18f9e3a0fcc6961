"""What planning is told of a problem, and what it answers. None of it holds an array."""

from typing import Literal, NamedTuple

from .._data.rows import Storage


class CoreOutline(NamedTuple):
    """How the p x p part of an operator is held."""

    kind: Literal["matrix", "sparse", "opaque", "rows", "graph"]
    size: int
    rows: Storage | None = None
    n_entries: int = 0
    """Of the sparse matrix, or of the graph on the rows."""
    may_form: bool = True
    has_float32: bool = False
    """Whether its matrix is at hand in single precision."""

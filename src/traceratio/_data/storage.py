"""The sizes of some rows, from which `_planning` prices the work on them."""

from typing import Literal, NamedTuple


class Storage(NamedTuple):
    kind: Literal["dense", "sparse", "blocks"]
    n_rows: int
    n_columns: int
    n_entries: int
    n_blocks: int = 1
    is_bytes: bool = False
    """Whether the entries are 8-bit integers, whose Gram matrix is exact in single precision."""

from typing import Any

from ..._linalg import Array

def solve(
    X: Any,
    transposed: Any,
    codes: Array,
    weights: Array,
    variances: Array,
    added: Array,
    shifts: Array,
    right_sides: Array,
    tolerances: Array,
    max_steps: int,
    threads: int,
    on_rows: bool = False,
) -> tuple[Array, Array]: ...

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
) -> tuple[Array, Array]: ...
def step_on_rows(
    image: Array,
    solution: Array,
    residual: Array,
    direction: Array,
    codes: Array,
    weights: Array,
    shifts: Array,
    squares: Array,
) -> Array: ...

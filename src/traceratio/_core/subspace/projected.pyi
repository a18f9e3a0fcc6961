from ..._linalg import Array

class DenseProblem:
    k: int
    size: int
    count: int
    rho: float
    step: float
    residual_norm: float
    numerator_norm: float
    denominator_norm: float
    denominator: float
    guard_denominator: float
    weakest_denominator: float
    next_value: float
    def __init__(self, capacity: int, k: int, max_count: int, graded: bool = ...) -> None: ...
    @property
    def vectors(self) -> Array: ...
    @property
    def values(self) -> Array: ...
    def invert_near(self, estimate: float, distance: float) -> None: ...
    def solve_pencil(self, H: Array, G: Array) -> bool: ...
    def step_from(self, H: Array, K: Array | None, rho: float) -> None: ...

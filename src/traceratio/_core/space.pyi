from collections.abc import Sequence

from .._linalg import Array
from .projected import DenseProblem

class Basis:
    n_features: int
    capacity: int
    k: int
    size: int
    n_tracked: int
    n_residuals: int
    ritz: DenseProblem
    residual_norm: float
    tall: Array
    residuals: Array
    residual_norms: Array
    operator_norms: Array
    def __init__(
        self,
        n_features: int,
        capacity: int,
        k: int,
        n_tracked: int,
        pencil: bool,
        has_metric: bool,
        threads: int,
        excluded: Array | None = ...,
    ) -> None: ...
    def projection(self, operator: int) -> Array: ...
    def clear(self) -> None: ...
    def stage(self, block: Array) -> Array: ...
    def commit(self, images: Sequence[Array]) -> int: ...
    def is_semidefinite(self, precision: float) -> bool: ...
    def extract(self, rho: float, count: int, tolerance: float, max_steps: int) -> bool: ...
    def measure(self, count: int) -> None: ...
    def singular_directions(self, count: int) -> Array: ...
    def ritz_vectors(self, count: int, image: int = ...) -> Array: ...
    def restart(self, count: int, remembered: Array) -> None: ...

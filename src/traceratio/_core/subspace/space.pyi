from collections.abc import Sequence

from ..._linalg import Array
from ..sparse.csr import Csr
from .projected import DenseProblem

SOLVED: int
INDEFINITE: int
SINGULAR: int

class Basis:
    capacity: int
    k: int
    size: int
    n_tracked: int
    n_singular: int
    ritz: DenseProblem
    residual_norm: float
    residuals: Array
    residual_norms: Array
    operator_norms: Array
    lengths: Array
    right_vectors: Array
    def __init__(
        self,
        n_features: int,
        capacity: int,
        k: int,
        n_tracked: int,
        operators: Sequence[Csr | Array | None],
        sign: int,
        threads: int,
        excluded: Array | None = ...,
        n_singular: int = ...,
    ) -> None: ...
    def clear(self) -> None: ...
    def expand(
        self,
        block: Array,
        columns: Array | None = ...,
        mixing: Array | None = ...,
        divisors: tuple[Array, Array, Array] | None = ...,
        n_kept: int = ...,
        remembered: Array | None = ...,
    ) -> Array: ...
    def commit(self, images: Sequence[Array | None]) -> int: ...
    def extract(
        self,
        images: Sequence[Array | None],
        rho: float,
        count: int,
        tolerance: float,
        max_steps: int,
        columns: Array,
        precision: float,
    ) -> int: ...
    def is_semidefinite(self, precision: float) -> bool: ...
    def measure(self, columns: Array) -> None: ...
    def combination(self, coordinates: Array, operator: int = ...) -> Array: ...
    def next_krylov_block(self, count: int, rho: float) -> Array: ...

from ..._linalg import Array
from .csr import Csr

class Polynomial:
    def __init__(self, pattern: Csr, threads: int) -> None: ...
    def times(
        self,
        values: Array,
        diagonal: Array,
        block: Array,
        columns: Array,
        n_terms: int,
        angle: float,
    ) -> Array: ...

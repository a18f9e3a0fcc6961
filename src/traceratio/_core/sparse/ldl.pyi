from ..._linalg import Array
from .csr import Csr

class Supernodes:
    n_bytes: int
    def __init__(self, order: Array, parents: Array, counts: Array) -> None: ...

class Factor:
    is_regular: bool
    n_negative: int
    def __init__(
        self, shape: Supernodes, pattern: Csr, matrix: Csr, added: Array, threads: int
    ) -> None: ...
    def solve(self, block: Array, columns: Array, threads: int) -> Array: ...

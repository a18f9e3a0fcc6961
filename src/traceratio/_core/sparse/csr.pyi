from typing import Any

from ..._linalg import Array

class Csr:
    size: int
    n_entries: int
    def __init__(self, matrix: Any) -> None: ...
    def times(self, block: Array, threads: int) -> Array: ...

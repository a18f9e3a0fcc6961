from .._linalg import Array
from .margins import Margins

class LeftOut(Margins):
    stack: Array
    def __init__(
        self,
        n_shrinkages: int,
        rows: Array,
        codes: Array,
        means: Array,
        kappas: Array,
        downdates: Array,
        shares: Array,
        k: int,
    ) -> None: ...
    def add_whitened(self, shrinkage: int, whitened: Array, scale: float) -> None: ...
    def all_scores(self, whitened: Array, scale: float) -> Array: ...
    def add_path(self, matrix: Array, scales: Array, shifts: Array) -> None: ...

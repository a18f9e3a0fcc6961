from .._linalg import Array
from .margins import Margins

class LeftOut(Margins):
    def __init__(
        self,
        n_shrinkages: int,
        codes: Array,
        present: Array,
        kappas: Array,
        downdates: Array,
        shares: Array,
        k: int,
    ) -> None: ...
    def add_whitened(self, shrinkage: int, whitened: Array, scale: float) -> None: ...
    def all_scores(self, whitened: Array, scale: float) -> Array: ...
    def add_path(self, matrix: Array, stack: Array, scales: Array, shifts: Array) -> None: ...

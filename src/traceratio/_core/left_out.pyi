from .._linalg import Array
from .margins import Margins

class LeftOut(Margins):
    stack: Array
    def __init__(
        self,
        n_amounts: int,
        rows: Array,
        codes: Array,
        means: Array,
        kappas: Array,
        downdates: Array,
        shares: Array,
        k: int,
    ) -> None: ...
    def add_whitened(self, amount: int, whitened: Array, scale: float) -> None: ...
    def add_path(self, matrix: Array, scales: Array, shifts: Array) -> None: ...

from ..._linalg import Array

class Margins:
    margins: Array
    rivals: Array
    def __init__(self, n_shrinkages: int, codes: Array, n_classes: int) -> None: ...
    def add(self, shrinkage: int, first: int, scores: Array) -> None: ...

def calibrate(
    margins: Array, rivals: Array, codes: Array, log_priors: Array, weights: Array
) -> tuple[Array, Array, Array]: ...

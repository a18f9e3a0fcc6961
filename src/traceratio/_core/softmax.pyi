from .._linalg import Array

def log_loss(
    G: Array,
    S: Array,
    codes: Array,
    weights: Array,
    factor: float,
    C: Array,
    threads: int,
    probabilities: Array | None = None,
) -> tuple[Array, float, Array]: ...

from .._linalg import Array

def polynomial(
    indptr: Array, indices: Array, entries: Array, block: Array, n_terms: int, angle: float
) -> Array: ...

from ..._linalg import Array

def fit_rule(
    gaussian: Array,
    regression: Array,
    codes: Array,
    weights: Array,
    cases: Array,
    log_priors: Array,
    threads: int,
) -> tuple[float, Array, Array]: ...

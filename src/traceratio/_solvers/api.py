"""The two public solvers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.validation import as_csr, as_real_array
from .._linalg import Array
from .._operators.user_input import UserOperator, as_operator
from .problem import Options, Problem, check_count, check_real
from .result import Result, checkpoint_of, warn_about
from .solve import solve
from .wellposed import warn_about_null_directions


def trace_ratio(
    A: Any,
    B: Any,
    k: int,
    *,
    method: str = "auto",
    largest: bool = True,
    metric: Any = None,
    orthogonal_to: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    min_dim: int | None = None,
    max_dim: int | None = None,
    block_size: int | None = None,
    v0: Any = None,
    rho0: float | None = None,
    preconditioner: Any = "auto",
    max_iter: int | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """Maximise tr(V'AV) / tr(V'BV) over p x k matrices V with orthonormal columns.

    Parameters
    ----------
    A, B : array, sparse matrix or LinearOperator of shape (p, p)
        Real and symmetric. B is positive semidefinite, of rank above p - k.
    k : int
        From 1 to p.
    method : {"auto", "accelerated", "dense", "subspace", "krylov-schur"}
        "auto" takes the fastest route, and may change it on the way. "accelerated" is the tuned
        matrix-free method and "dense" uses LAPACK. "subspace" is Algorithm 2 of the paper and
        "krylov-schur" its Algorithm 1, both as published.
    largest : bool
        False minimises.
    metric : array, sparse matrix or LinearOperator of shape (p, p), optional
        A positive definite C, for the constraint V'CV = I.
    rtol, atol : float
        The run stops when the residual's spectral norm is at most the larger of `atol` and
        ``rtol * (|V'AV| + |rho| |V'BV|)``. By default `rtol` is 1e-8, or the level of rounding
        where that is higher and still harmless. ``atol=1e-6, rtol=0`` is the paper's rule.
    min_dim, max_dim, block_size : int, optional
        The size of the search space after and before a restart, and the most vectors that an
        iteration adds: the paper's m1, m2 and m.
    v0 : array of shape (p, j), optional
        A warm start, of any width and rank.
    rho0 : float, optional
        An estimate of the optimum.
    preconditioner : "auto", None, or an array, sparse matrix or LinearOperator
        An approximation to the inverse of B plus a small multiple of I. It should be positive
        definite. "auto" means none for "subspace"; "dense" and "krylov-schur" use none.
    max_iter : int, optional
        By default 100,000 for "subspace" and 10,000 otherwise.
    callback : callable, optional
        Gets each iteration as a named tuple with the fields of `Result.history`. It stops the run
        by returning True or raising StopIteration.
    progress : bool
        Show a progress bar.
    rng : int or numpy.random.Generator, optional
        The source of random vectors. By default a fixed seed, so that calls repeat exactly.

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        If the input is malformed, or the problem has no finite optimum.

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not reached.
    EigengapWarning
        If the optimal subspace is not unique.
    UserWarning
        If neither A nor B varies along one of the vectors, regularisation aside.

    References
    ----------
    G. Ferrandi, M. E. Hochstenbach and M. R. Oliveira, "A subspace method for large-scale trace
    ratio problems".

    Examples
    --------
    >>> import numpy as np, traceratio as tr
    >>> result = tr.trace_ratio(np.diag([4.0, 3.0, 1.0]), np.diag([1.0, 1.0, 2.0]), 2)
    >>> round(result.rho, 10), result.converged
    (3.5, True)
    """
    problem = _problem(A, B, k, metric, largest, orthogonal_to, pencil=False)
    if rho0 is None and isinstance(v0, Result):
        rho0 = v0.rho
    if rho0 is not None:
        check_real("rho0", rho0)
        rho0 = problem.sign * float(rho0)
    options = Options(
        method, rtol, atol, min_dim, max_dim, block_size, None, rho0,
        _as_preconditioner(preconditioner, problem.size), max_iter, callback, progress, rng,
    )  # fmt: skip
    return _solve_and_warn(problem, options, v0)


def fisher(
    A: Any,
    B: Any,
    k: int,
    *,
    method: str = "auto",
    largest: bool = True,
    orthogonal_to: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    min_dim: int | None = None,
    max_dim: int | None = None,
    block_size: int | None = None,
    v0: Any = None,
    preconditioner: Any = "auto",
    max_iter: int | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """The k leading eigenpairs of A v = lambda B v, with V'BV = I.

    Parameters
    ----------
    A, B : array, sparse matrix or LinearOperator of shape (p, p)
        Real and symmetric. B is positive definite.
    k : int
        From 1 to p.
    method : {"auto", "accelerated", "dense", "subspace"}
        As for `trace_ratio`; "subspace" is Algorithm 3 of the paper.
    largest : bool
        False gives the smallest eigenpairs.
    rtol, atol : float
        As for `trace_ratio`, with `rtol` relative to the norm of the eigenvalues divided by the
        length of the longest vector.
    min_dim, max_dim, block_size, v0, preconditioner, max_iter, callback, progress, rng
        As for `trace_ratio`.

    Returns
    -------
    Result
        Its `rho` is None.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> S = tr.scatter(*load_iris(return_X_y=True))
    >>> tr.fisher(S.between, S.within, 2).eigenvalues.round(3).tolist()
    [32.192, 0.285]
    """
    problem = _problem(A, B, k, None, largest, orthogonal_to, pencil=True)
    options = Options(
        method, rtol, atol, min_dim, max_dim, block_size, None, None,
        _as_preconditioner(preconditioner, problem.size), max_iter, callback, progress, rng,
    )  # fmt: skip
    return _solve_and_warn(problem, options, v0)


def _solve_and_warn(problem: Problem, options: Options, v0: Any) -> Result:
    if v0 is not None:
        checkpoint = checkpoint_of(v0) if isinstance(v0, Result) else None
        start = _as_columns(v0.vectors if isinstance(v0, Result) else v0, problem.size, "v0")
        options = replace(options, v0=start, checkpoint=checkpoint)
    try:
        result, unique = solve(problem, options)
    except KeyboardInterrupt as interrupt:
        if getattr(interrupt, "result", None) is not None:
            interrupt.add_note(
                "The last iterate is this exception's attribute `result`, which at a prompt is "
                "sys.last_value.result. Pass it as v0 to resume."
            )
        raise
    warn_about(result, unique, stacklevel=4)
    warn_about_null_directions(problem, result)
    return result


def _problem(
    A: Any, B: Any, k: Any, metric: Any, largest: Any, orthogonal_to: Any, pencil: bool
) -> Problem:
    check_count("k", k)
    if not isinstance(largest, bool | np.bool_):
        raise TypeError(f"largest must be True or False, not {largest!r}.")
    C = None if metric is None else as_operator(metric, "metric")
    problem = Problem(
        as_operator(A, "A"), as_operator(B, "B"), int(k), C, pencil, 1 if largest else -1
    )
    for name, operator in zip(problem.names, problem.operators, strict=True):
        if operator.size != problem.size:
            raise ValueError(
                f"A has shape {problem.A.shape} but {name} has shape {operator.shape}; "
                "they must be the same."
            )
    if k > problem.size:
        raise ValueError(f"k={k} must not exceed the size of the matrices, p={problem.size}.")
    if orthogonal_to is None:
        return problem
    return replace(problem, orthogonal_to=_as_columns(orthogonal_to, problem.size, "orthogonal_to"))


def _as_columns(vectors: Any, size: int, name: str) -> Array | None:
    """Returns the vectors as a float64 array with p rows, or None if they are all zero."""
    array = as_real_array(vectors.toarray() if scipy.sparse.issparse(vectors) else vectors, name)
    if array.ndim not in (1, 2) or len(array) != size:
        raise ValueError(
            f"{name} has shape {array.shape}; it needs p={size} rows, a vector a column."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Mend it, or leave it out.")
    return array.reshape(size, -1).astype(np.float64, copy=False) if array.any() else None


def _as_preconditioner(preconditioner: Any, size: int) -> Any:
    if preconditioner is None or (isinstance(preconditioner, str) and preconditioner == "auto"):
        return preconditioner
    if isinstance(preconditioner, str):
        raise ValueError(
            f"preconditioner must be 'auto', None or an operator, not {preconditioner!r}."
        )
    if scipy.sparse.issparse(preconditioner):
        preconditioner = as_csr(preconditioner, "preconditioner")
    elif callable(preconditioner) and not hasattr(preconditioner, "matvec"):
        preconditioner = LinearOperator((size, size), preconditioner, dtype=np.float64)
    elif not hasattr(preconditioner, "matvec"):
        preconditioner = as_real_array(preconditioner, "preconditioner")
    if preconditioner.shape != (size, size):
        raise ValueError(
            f"preconditioner has shape {preconditioner.shape}; it needs that of A, {(size, size)}."
        )
    return UserOperator(aslinearoperator(preconditioner), "preconditioner")

"""The two public solvers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._data.validation import as_csr, as_real_array
from .._linalg import Array
from .._operators.operator import Operator, Zero
from .._operators.user_input import UserOperator, as_operator
from .._problem.checks import IndefiniteError
from .._problem.options import Options, check_count, check_flag, check_real
from .._problem.problem import Criterion, Problem
from .._stages.semidefinite import Semidefinite
from . import advice
from .result import Result, checkpoint_of, warn_about, whole_history
from .solve import solve
from .useless_directions import warn_about_null_directions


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
    verify: bool = True,
    rho0: float | None = None,
    preconditioner: Any = "auto",
    max_iter: int | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """Find the k orthonormal directions V that maximise tr(V'AV) / tr(V'BV).

    With the between-class and within-class matrices of `scatter`, this is the subspace in which
    the classes lie farthest apart for their spread.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator of shape (p, p)
        The numerator, which is real and symmetric.
    B : array, sparse matrix or LinearOperator of shape (p, p), or None
        The denominator, which is real, symmetric and positive semidefinite. It must vanish in
        fewer than k independent directions. None means the identity.
    k : int
        The number of directions, from 1 to p.
    method : {"auto", "accelerated", "dense", "subspace", "krylov-schur"}, default "auto"
        "auto" chooses the fastest route, and may change it during the run. "accelerated" needs
        only products with A and B. "dense" forms the matrices and calls LAPACK. "subspace" is
        Algorithm 2 of the paper and "krylov-schur" is its Algorithm 1, both as published.
    largest : bool, default True
        Whether to maximise the ratio. False minimises it.
    metric : array, sparse matrix or LinearOperator of shape (p, p), optional
        A positive definite matrix C. The vectors then satisfy V'CV = I in place of V'V = I.
    orthogonal_to : array or sparse matrix of shape (p,) or (p, j), or "null", optional
        Directions Y to exclude, of any rank. The result is the optimum among the V with Y'V = 0,
        and B or the metric may be singular along them. A metric does not enter this condition: for
        Y'CV = 0, pass C @ Y. "null" excludes the null space that A and B share.
    rtol : float, optional
        The run stops once the residual's spectral norm is at most
        ``rtol * (norm(V'AV) + abs(rho) * norm(V'BV))``. The default is 1e-8, or the level of
        rounding errors where that is higher and still harmless.
    atol : float, default 0
        The run also stops once the residual's spectral norm is at most `atol`. The paper's rule
        is ``atol=1e-6, rtol=0``.
    min_dim : int, optional
        The vectors that the search space keeps at a restart: the paper's m1. It is at least k.
        The default is about 0.3 `max_dim`, or 2 k for the methods as published.
    max_dim : int, optional
        The vectors that the search space holds before it restarts: the paper's m2. A larger
        space needs fewer products and more memory, about 24 p `max_dim` bytes. The default
        is from 5 to 24 blocks, more where products are dear, or 5 k for the methods as published.
    block_size : int, optional
        The most vectors that one iteration adds: the paper's m. The default is
        k + max(2, k // 8), or 1 for the methods as published.
    v0 : array of shape (p,) or (p, j), or Result, optional
        Vectors to start from, of any number and rank. The `Result` of an unfinished run on the
        same problem resumes that run where it stopped.
    verify : bool, default True
        Whether a run from `v0` must also search for better directions that `v0` lacks, which
        makes it nearly as long as a run without `v0`. With False, `converged` says only that the
        residual is small. That suits a series of nearby problems.
    rho0 : float, optional
        An estimate of the optimal ratio. If `v0` is a `Result`, the default is its ratio.
    preconditioner : "auto", None, matrix, LinearOperator, callable or factors, default "auto"
        A positive definite approximation to an inverse: of B for a maximum, and of A for a
        minimum (``largest=False``). If that is singular, as a graph Laplacian is, invert it plus a
        small multiple of the identity, which does not change the answer. A callable receives one
        residual, of shape (p,), and returns the approximate inverse times it. So does the `solve`
        method of factors, such as `splu` returns. "auto" builds one from the diagonal, the data or
        a factorisation, except for "subspace", and None uses none.
        "dense" and "krylov-schur" ignore it.
    max_iter : int, optional
        The most iterations. The default is 100,000 for "subspace" and 10,000 otherwise.
    callback : callable, optional
        It is called after each iteration with a named tuple of `n_iter`, `rho`, `residual_norm`,
        `n_matvec` and `n_passes`. It stops the run by returning True or raising StopIteration.
    progress : bool, default False
        Whether to show a progress bar.
    rng : int or numpy.random.Generator, optional
        The source of random vectors. The default is a fixed seed, so that calls repeat exactly.

    Returns
    -------
    Result
        The optimal V is its `vectors`, and the ratio is its `rho`.

    Raises
    ------
    SingularError
        If the ratio has no finite optimum.
    ValueError, TypeError
        If the input is malformed, or B is indefinite.
    KeyboardInterrupt
        On Ctrl-C. Its attribute `result` is the last iterate, which `v0` accepts, or None if
        there is none yet.

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not reached.
    EigengapWarning
        If the optimal subspace is not unique.
    UserWarning
        If neither A nor B varies along one of the vectors, regularisation aside. Exclude such
        directions with `orthogonal_to`.

    References
    ----------
    G. Ferrandi, M. E. Hochstenbach and M. R. Oliveira, "A subspace method for large-scale trace
    ratio problems", arXiv:2402.02920.

    Examples
    --------
    >>> import numpy as np, traceratio as tr
    >>> result = tr.trace_ratio(np.diag([4.0, 3.0, 1.0]), np.diag([1.0, 1.0, 2.0]), 2)
    >>> round(result.rho, 10), result.converged
    (3.5, True)

    Without the first coordinate, the best two directions are the other two:

    >>> A, B = np.diag([4.0, 3.0, 1.0]), np.diag([1.0, 1.0, 2.0])
    >>> round(tr.trace_ratio(A, B, 2, orthogonal_to=[1, 0, 0]).rho, 4)
    1.3333
    """
    problem = _problem(A, B, k, metric, largest, orthogonal_to, "trace_ratio")
    if rho0 is None and isinstance(v0, Result):
        rho0 = v0.rho
    if rho0 is not None:
        check_real("rho0", rho0)
        rho0 = problem.sign * float(rho0)
    options = Options(
        method, rtol, atol, min_dim, max_dim, block_size, None, rho0,
        _as_preconditioner(preconditioner, problem.size), max_iter, callback, progress, rng,
        verify=verify,
    )  # fmt: skip
    return _solve_and_warn(problem, options, v0, Semidefinite(isinstance(orthogonal_to, str)))


def fisher(
    A: Any,
    B: Any,
    k: int | None,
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
    verify: bool = True,
    preconditioner: Any = "auto",
    max_iter: int | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    rng: Any = None,
) -> Result:
    """Find the k leading eigenpairs of A v = lambda B v, with V'BV = I.

    With the between-class and within-class matrices of `scatter`, the vectors are Fisher's
    discriminant directions.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator of shape (p, p)
        A real symmetric matrix.
    B : array, sparse matrix or LinearOperator of shape (p, p), or None
        A real, symmetric and positive semidefinite matrix, or None for the identity. It may be
        singular if the wanted eigenvalues are finite. The null space that it shares with A is then
        left out, whatever the features' units. A `LinearOperator` of yours must be definite. A
        large matrix-free run may converge without finding that space, and its vectors then keep a
        harmless part in it; see `orthogonal_to`.
    k : int or None
        The number of eigenpairs, from 1 to the rank of B. None finds all the finite ones, by the
        dense method.
    method : {"auto", "accelerated", "dense", "subspace"}, default "auto"
        "auto" chooses the fastest route, and may change it during the run. "accelerated" needs
        only products with A and B. "dense" forms the matrices and calls LAPACK. "subspace" is
        Algorithm 3 of the paper, as published.
    largest : bool, default True
        Whether to find the largest eigenvalues. False finds the smallest.
    orthogonal_to : array or sparse matrix of shape (p,) or (p, j), or "null", optional
        Directions Y to exclude, of any rank. The result is the optimum among the V with Y'V = 0,
        and B may be singular along them. For Y'BV = 0, pass B @ Y. "null" looks for the null
        space that A and B share before the run, even where the run might not meet it.
    rtol : float, optional
        The run stops once the residual's spectral norm is at most `rtol` times the norm of the k
        eigenvalues, divided by the length of the longest vector. The default is 1e-8, or the
        level of rounding errors where that is higher and still harmless.
    atol : float, default 0
        The run also stops once the residual's spectral norm is at most `atol`. The paper's rule
        is ``atol=1e-6, rtol=0``.
    min_dim : int, optional
        The vectors that the search space keeps at a restart: the paper's m1. It is at least k.
        The default is about 0.3 `max_dim`, or 2 k for the methods as published.
    max_dim : int, optional
        The vectors that the search space holds before it restarts: the paper's m2. A larger
        space needs fewer products and more memory, about 24 p `max_dim` bytes. The default
        is from 5 to 24 blocks, more where products are dear, or 5 k for the methods as published.
    block_size : int, optional
        The most vectors that one iteration adds: the paper's m. The default is
        k + max(2, k // 8), or 16 for many eigenpairs of sparse matrices, or 1 as published.
    v0 : array of shape (p,) or (p, j), or Result, optional
        Vectors to start from, of any number and rank. The `Result` of an unfinished run on the
        same problem resumes that run where it stopped.
    verify : bool, default True
        Whether a run from `v0` must also search for better directions that `v0` lacks, which
        makes it nearly as long as a run without `v0`. With False, `converged` says only that the
        residual is small. That suits a series of nearby problems.
    preconditioner : "auto", None, matrix, LinearOperator, callable or factors, default "auto"
        A positive definite approximation to an inverse: of B for a maximum, and of A for a
        minimum (``largest=False``). If that is singular, as a graph Laplacian is, invert it plus a
        small multiple of the identity, which does not change the answer. A callable receives one
        residual, of shape (p,), and returns the approximate inverse times it. So does the `solve`
        method of factors, such as `splu` returns. "auto" builds one from the diagonal, the data or
        a factorisation, except for "subspace", and None uses none.
        "dense" ignores it.
    max_iter : int, optional
        The most iterations. The default is 100,000 for "subspace" and 10,000 otherwise.
    callback : callable, optional
        It is called after each iteration with a named tuple of `n_iter`, `rho`, `residual_norm`,
        `n_matvec` and `n_passes`. It stops the run by returning True or raising StopIteration.
    progress : bool, default False
        Whether to show a progress bar.
    rng : int or numpy.random.Generator, optional
        The source of random vectors. The default is a fixed seed, so that calls repeat exactly.

    Returns
    -------
    Result
        It holds the `vectors` and the `eigenvalues`. Its `rho` is None.

    Raises
    ------
    SingularError
        If a wanted eigenvalue is infinite, k exceeds the rank of B, or B is singular and its null
        space cannot be found at a fair cost.
    ValueError, TypeError
        If the input is malformed, or B is indefinite.
    KeyboardInterrupt
        On Ctrl-C. Its attribute `result` is the last iterate, which `v0` accepts, or None if
        there is none yet.

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not reached.
    EigengapWarning
        If the optimal subspace is not unique.
    UserWarning
        If neither A nor B varies along one of the vectors, regularisation aside. Exclude such
        directions with `orthogonal_to`.

    References
    ----------
    G. Ferrandi, M. E. Hochstenbach and M. R. Oliveira, "A subspace method for large-scale trace
    ratio problems", arXiv:2402.02920.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_iris
    >>> S = tr.scatter(*load_iris(return_X_y=True))
    >>> tr.fisher(S.between, S.within, 2).eigenvalues.round(3).tolist()
    [32.192, 0.285]
    """
    problem = _problem(A, B, 1 if k is None else k, None, largest, orthogonal_to, "fisher")
    options = Options(
        method, rtol, atol, min_dim, max_dim, block_size, None, None,
        _as_preconditioner(preconditioner, problem.size), max_iter, callback, progress, rng,
        verify=verify,
    )  # fmt: skip
    if k is None:
        if method not in ("auto", "dense"):
            raise ValueError(
                f"k=None needs the dense method, not {method!r}. Give k, or use 'auto'."
            )
        options = replace(options, method="dense")
    solver = Semidefinite(isinstance(orthogonal_to, str), finds_all=k is None)
    return _solve_and_warn(problem, options, v0, solver)


def _solve_and_warn(problem: Problem, options: Options, v0: Any, solver: Semidefinite) -> Result:
    """Returns the result from any start `v0`, and gives the warnings that it calls for."""
    if isinstance(v0, Result) and not v0.converged:
        options = replace(options, checkpoint=checkpoint_of(v0), earlier=whole_history(v0))
    if v0 is not None:
        start = _as_columns(v0.vectors if isinstance(v0, Result) else v0, problem.size, "v0")
        options = replace(options, v0=start)
    try:
        result, unique = solve(problem, options, solver)
    except IndefiniteError as error:
        swap = advice.for_indefinite(problem, options) if str(error).startswith("B") else ""
        raise ValueError(f"{error}{swap}") from None
    except KeyboardInterrupt as interrupt:
        if getattr(interrupt, "result", None) is not None:
            interrupt.add_note(
                "The last iterate is this exception's attribute `result`. To resume at a prompt, "
                "type the next line before anything else, and then pass v0=partial.\n"
                "import sys; partial = sys.last_value.result"
            )
        raise
    warn_about(
        result, unique, stacklevel=4, advice=advice.for_result(problem, options, result, unique)
    )
    warn_about_null_directions(problem, result, unique)
    return result


def _problem(
    A: Any, B: Any, k: Any, metric: Any, largest: Any, orthogonal_to: Any, criterion: Criterion
) -> Problem:
    """Returns the problem that the user's arguments pose, once they are checked."""
    check_count("k", k)
    check_flag("largest", largest)
    C = None if metric is None else as_operator(metric, "metric")
    A, sign = as_operator(A, "A"), 1 if largest else -1
    B = Operator(Zero(A.size), shift=1.0) if B is None else as_operator(B, "B")
    problem = Problem(A, B, int(k), C, criterion, sign, singular_advice=advice.for_singular(B))
    for name, operator in zip(problem.names, problem.operators, strict=True):
        if operator.size != problem.size:
            raise ValueError(
                f"A has shape {problem.A.shape} but {name} has shape {operator.shape}; "
                "they must be the same."
            )
    if k > problem.size:
        raise ValueError(f"k={k} must not exceed the size of the matrices, p={problem.size}.")
    if isinstance(orthogonal_to, str) and orthogonal_to != "null":
        raise ValueError(f'orthogonal_to must be vectors or "null", not {orthogonal_to!r}.')
    if orthogonal_to is None or isinstance(orthogonal_to, str):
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
        raise ValueError(f"{name} contains NaN or infinity. Fix it, or leave it out.")
    return array.reshape(size, -1).astype(np.float64, copy=False) if array.any() else None


def _as_preconditioner(preconditioner: Any, size: int) -> Any:
    """Returns the user's preconditioner as an operator. None and "auto" stay as they are."""
    if preconditioner is None or (isinstance(preconditioner, str) and preconditioner == "auto"):
        return preconditioner
    if isinstance(preconditioner, str):
        raise ValueError(
            f"preconditioner must be 'auto', None or an operator, not {preconditioner!r}."
        )
    if scipy.sparse.issparse(preconditioner):
        preconditioner = as_csr(preconditioner, "preconditioner")
    elif not hasattr(preconditioner, "matvec"):
        function = getattr(preconditioner, "solve", preconditioner)
        if callable(function):
            shape = getattr(preconditioner, "shape", (size, size))
            preconditioner = LinearOperator(shape, function, dtype=np.float64)
        else:
            preconditioner = as_real_array(preconditioner, "preconditioner")
    if len(preconditioner.shape) == 1:
        raise ValueError(
            f"preconditioner has shape {preconditioner.shape}, but must be a {size} x {size} "
            "matrix. If it holds the diagonal d of an inverse, pass scipy.sparse.diags_array(d)."
        )
    if preconditioner.shape != (size, size):
        raise ValueError(
            f"preconditioner has shape {preconditioner.shape}; it needs that of A, {(size, size)}."
        )
    return UserOperator(aslinearoperator(preconditioner), "preconditioner")

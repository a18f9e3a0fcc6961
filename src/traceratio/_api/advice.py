"""The remedies that the solvers' messages give to someone who brought their own matrices."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._linalg import EPS, frobenius
from .._operators.operator import DenseMatrix, Operator
from .._problem.checks import rounding_share
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .result import Result


def for_singular(B: Operator) -> str:
    """Returns the remedies for a singular B as code, or "" if `scatter` or its like built it."""
    p, identity = B.size, f"scipy.sparse.identity({B.size})"
    if B.is_users:
        added = f"scipy.sparse.linalg.aslinearoperator(s * {identity})"
        added += ", with s about a thousandth of its mean diagonal entry"
    elif B.as_sparse() is not None:
        added = f"1e-3 * B.diagonal().mean() * {identity}"
    elif isinstance(B.unshifted, DenseMatrix) and not B.semidefinite:
        added = f"1e-3 * np.diag(B).mean() * np.eye({p})"
    else:
        return ""
    return (
        f"Regularise it: in its place, pass B + {added}. If A vanishes in those directions too, as "
        "with constant or collinear features, exclude them instead, with "
        f"orthogonal_to=scipy.linalg.null_space(B @ np.eye({p}), {rounding_share(B):.0e}). For "
        f"the Laplacian of a connected graph, that is np.ones({p})."
    )


def for_result(problem: Problem, options: Options, result: Result, is_unique: bool) -> str:
    """Returns what the warning about a result should add: a cause, a remedy, both or nothing."""
    if result.status is Status.STOPPED or (result.converged and is_unique):
        return ""
    sentences = [_null_space_of_A(problem, result)]
    if not result.converged and result.method in ("accelerated", "subspace"):
        given = "a" if options.preconditioner in (None, "auto") else "a better"
        sentences.append(
            f"It may also help to pass {given} preconditioner, which approximates the inverse of "
            f"{'B' if problem.sign > 0 else 'A'}."
        )
    return " ".join(filter(None, sentences))


def _null_space_of_A(problem: Problem, result: Result) -> str:
    """Returns a sentence on A's null space if the last vector lies in it, or else ""."""
    A, last = problem.A, result.vectors[:, -1:]
    if A.is_low_rank:
        return ""
    random = np.random.default_rng(0).standard_normal(last.shape)
    images = A @ np.hstack([last / frobenius(last), random / frobenius(random)])
    # Where v'Av is rounding, A v may be as large as the root of that.
    null_share = max(math.sqrt(EPS), rounding_share(A))
    if not frobenius(images[:, 0]) <= null_share * frobenius(images[:, 1]):
        return ""
    remedy = "Raise k beyond its dimension, or exclude it with orthogonal_to."
    if (n_pieces := _count_pieces(A)) > 1:
        return (
            f"A has a null space, as its graph is in {n_pieces:,} pieces, weights at the level of "
            f"rounding aside. {remedy} Or solve for each piece alone; "
            "scipy.sparse.csgraph.connected_components finds them."
        )
    return f"A has a null space, and the last vector lies in it. {remedy}"


def _count_pieces(A: Operator) -> int:
    """Returns the number of pieces of a Laplacian's graph, or 0 if A does not look like one."""
    matrix = A.as_sparse()
    if matrix is None and not A.is_explicit:
        return 0
    entries = scipy.sparse.coo_array(A.as_matrix() if matrix is None else matrix)
    is_edge = entries.row != entries.col
    if not is_edge.any() or entries.data[is_edge].max() > 0:
        return 0
    is_felt = entries < -A.noise(entries.diagonal()).max()
    return int(connected_components(is_felt, directed=False)[0])

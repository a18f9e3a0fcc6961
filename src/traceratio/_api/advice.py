"""The remedies that the solvers' messages give to someone who brought their own matrices."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._linalg import EPS, frobenius
from .._linalg.factorisations import cholesky
from .._operators.operator import Operator
from .._problem.checks import IndefiniteError, rounding_share
from .._problem.monitor import Monitor
from .._problem.options import Options
from .._problem.problem import Problem
from .._problem.status import Status
from .._runtime import resources
from .._stages.definiteness import sparse_null_space
from .._stages.ladder import Ladder
from .result import Result


def for_singular(B: Operator) -> str:
    """Returns the remedies for a singular B, as text for a message.

    It is "" for a B that is known to be semidefinite and is not sparse, as from `scatter`.
    """
    if B.semidefinite and B.as_sparse() is None:
        return ""
    return (
        "If you know the directions in which it vanishes, exclude them with orthogonal_to. For the "
        f"Laplacian of a connected graph, that is np.ones({B.size}). Regularising B also gives a "
        "finite answer, but a different one: add a share of its own diagonal, which does not "
        "depend on the features' units."
    )


def for_indefinite(problem: Problem, options: Options) -> str:
    """Returns the advice to swap A and B if A is known to be definite, or else ""."""
    A, diagonal = problem.A, problem.A.diagonal()
    if diagonal is None or not diagonal.min() > 0:
        return ""
    if A.is_explicit or A.size <= resources.SMALL_GRAM:
        is_definite = cholesky(A.as_matrix()) is not None
    else:
        try:
            null = sparse_null_space(Ladder(problem, options, Monitor(options, 1)), A, "A")
        except IndefiniteError:
            return ""
        is_definite = A.is_diagonal or (null is not None and not null.size)
    swap = " A is positive definite, so swap A and B: that pair's eigenvalues are the reciprocals."
    return swap if is_definite else ""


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

"""The table of costs, from which `route.py` chooses.

A cost is the number of flops of a large matrix product that would take as long. It is infinite
where a route is closed or does not fit in memory. An operator states the cost of its own products
and of forming it; every other cost of a solve is here.
"""

import math
from typing import TYPE_CHECKING

from .._linalg.sparse_factor import Elimination, Fill
from .._operators.operator import FLOAT32_SHARE, READ_FLOPS, matrix_flops, rows_flops
from .._problem.options import Options
from .._problem.problem import Problem
from .._runtime import resources
from .coordinates import n_spanning

if TYPE_CHECKING:
    from .sizes import Sizes

# The iterations expected of a run: on uncorrelated data, on correlated data, and with n < p.
SHORT_RUN, USUAL_RUN, LONG_RUN = 10, 30, 100

# The Newton steps of a dense trace ratio, each of which is an eigenproblem.
_NEWTON_STEPS = 4
# The Python that drives one iteration takes as long as this many flops.
PYTHON_FLOPS = 1.5e7
# Below this size, an eigenproblem's time goes mostly to the tridiagonal problem.
_TRIDIAGONAL_SIZE = 1000
# SuperLU takes as long as this many flops for each entry that it orders, or finds for L and U.
_SUPERLU_ENTRY_FLOPS = 5000
# A longer polynomial spares no more iterations than it costs.
_MOST_TERMS = 16


def step_flops(size: int, dimension: int, width: int) -> float:
    """Returns the cost of one iteration, apart from its products with the operators."""
    return (
        PYTHON_FLOPS + 4 * rows_flops(size * dimension, width) + 2 * eigen_flops(dimension, width)
    )


def eigen_flops(size: int, count: int) -> float:
    """Returns the cost of `count` eigenpairs of a symmetric matrix."""
    return 4 * size * (size**2 + _TRIDIAGONAL_SIZE * (size + 2 * count))


def iteration_flops(problem: Problem, sizes: "Sizes", formed: bool = False) -> float:
    """Returns the cost of one iteration, with the operators as they are or once `formed`."""
    size, width = problem.size, sizes.block
    products = problem.product_flops(width)
    if formed:
        products += sum(
            matrix_flops(size, width) - S.product_flops(width) for S in problem.unshifted
        )
    return products + step_flops(size, (sizes.min_dim + sizes.max_dim) // 2, width)


def forming_flops(problem: Problem) -> float:
    """Returns the cost of forming the operators' matrices, or infinity if that gains nothing.

    An iteration gains from a formed matrix only where a product is a pass over rows.
    """
    pending = [S for S in problem.unshifted if S.forming_flops()]
    if not pending or not all(S.may_form and S.has_rows for S in pending):
        return math.inf
    fits = resources.matrices_fit(len(pending) + 2, problem.size)
    return sum(S.forming_flops() for S in pending) if fits else math.inf


def factorised_flops(problem: Problem, iteration: float) -> float:
    """Returns the cost of Cholesky factors of B, and of a short run at this cost an iteration.

    Fisher's problem needs one factor, and the trace ratio's shifts need two or more.
    """
    if not resources.matrices_fit(2, problem.size):
        return math.inf
    return (1 if problem.is_fisher else 2) * cholesky_flops(problem.size) + SHORT_RUN * iteration


def polynomial_terms(problem: Problem, sizes: "Sizes") -> int:
    """Returns the terms of a polynomial that preconditions sparse matrices, or 0 if none would pay.

    Its products cost as much as three steps of the iteration, at the most.
    """
    if max((matrix.nnz for matrix in problem.sparse_matrices), default=0) <= problem.size:
        return 0
    step = step_flops(problem.size, sizes.max_dim, sizes.block)
    n_terms = min(_MOST_TERMS, int(3 * step / term_flops(problem, sizes.block)))
    return n_terms if n_terms >= _MOST_TERMS / 4 else 0


def term_flops(problem: Problem, width: int) -> float:
    """Returns the cost of one term of that polynomial, for a block of this width."""
    return rows_flops(max(matrix.nnz for matrix in problem.sparse_matrices) + problem.size, width)


def ordering_flops(n_entries: int) -> float:
    """Returns the cost of ordering a sparse matrix, and of counting its factor's entries."""
    return 2 * _SUPERLU_ENTRY_FLOPS * n_entries


def sparse_solve_flops(fill: Fill) -> float:
    """Returns the cost of solving for one vector with sparse factors L and U."""
    return 2 * fill.n_entries * 2 * READ_FLOPS


def sparse_factor_flops(elimination: Elimination, width: int, budget: float) -> float:
    """Returns the cost of a sparse factorisation and of a short run's solves with it.

    The rows are ordered only if a guess at that cost is within the budget. SuperLU counts in 32
    bits. An entry of L or U takes 12 bytes, and twice that again while it grows or is copied.
    """

    def flops(fill: Fill) -> float:
        solving = SHORT_RUN * width * sparse_solve_flops(fill)
        return _SUPERLU_ENTRY_FLOPS * fill.n_entries + READ_FLOPS * fill.n_updates + solving

    def fits(fill: Fill) -> bool:
        n_bytes = 3 * 12 * 2 * fill.n_entries
        return 4 * fill.n_entries < 2**31 and resources.fits_in_memory(
            n_bytes, resources.OPTIONAL_SHARE
        )

    if not (flops(elimination.guess) < budget and fits(elimination.guess)):
        return math.inf
    return flops(elimination.fill) if fits(elimination.fill) else math.inf


def can_refine(problem: Problem, options: Options) -> bool:
    """Whether the stage "refined" is open: A has low rank, and B is a scatter matrix of rows."""
    A, B, size = problem.A, problem.B, problem.size
    S, is_plain = B.unshifted, problem.C is None and B.factor is None and problem.excluded is None
    if S is None or not (S.has_rows and S.may_form and is_plain):
        return False
    if problem.low_rank_factor is None or (
        problem.is_fisher and not problem.k <= A.factor_rank < size
    ):
        return False
    if options.earlier is not None or not options.preconditions_itself:
        return False
    diagonal = B.diagonal()
    has_scales = diagonal is not None and B.scale > 0 and bool(diagonal.all())
    return has_scales and resources.matrices_fit(3, size)


def refined_flops(problem: Problem, options: Options, sizes: "Sizes") -> float:
    """Returns the cost of B in float32, one factorisation, and two passes to correct the answer."""
    A, S, size = problem.A, problem.B.unshifted, problem.size
    flops = math.inf if S is None else S.float32_flops()
    if flops == math.inf or not can_refine(problem, options):
        return math.inf
    if problem.is_fisher:
        width = A.factor_rank
        one_pass = problem.product_flops(width) + step_flops(size, width, width)
        return flops + FLOAT32_SHARE * cholesky_flops(size) + 2 * one_pass
    resuming = SHORT_RUN / 2 * iteration_flops(problem, sizes, formed=True)
    return flops + cholesky_flops(size) + 2 * problem.product_flops(problem.k) + resuming


def ridge_flops(problem: Problem) -> float:
    """Returns the cost of B^-1 H by conjugate gradients, whose steps multiply by B alone."""
    S = problem.B.unshifted
    assert S is not None
    return LONG_RUN * S.product_flops(problem.A.factor_rank)


def dense_flops(problem: Problem) -> float:
    """Returns the cost of forming the matrices and solving by a direct method."""
    if not (problem.may_form and resources.matrices_fit(n_dense_matrices(problem), problem.size)):
        return math.inf
    return sum(S.forming_flops() for S in problem.unshifted) + _dense_method_flops(
        problem, problem.size
    )


def row_span_flops(problem: Problem) -> float:
    """Returns the cost of solving in the span of the rows.

    It is infinite unless three copies of the rows fit in memory, as QR would need.
    """
    spanning, small = spanning_flops(problem), n_spanning(problem) + problem.k + 1
    if spanning == math.inf or not problem.may_form:
        return math.inf
    fits = resources.fits_in_memory(8 * 3 * problem.size * small, resources.OPTIONAL_SHARE)
    return spanning + _dense_method_flops(problem, small) if fits else math.inf


def spanning_flops(problem: Problem) -> float:
    """Returns the cost of a basis for the rows: a copy, their Gram matrix and its factor."""
    count, size = n_spanning(problem), problem.size
    if not count or count + problem.k + 1 >= size:
        return math.inf
    return count * size * (8 * READ_FLOPS + count) + 4 * cholesky_flops(count)


def _dense_method_flops(problem: Problem, size: int) -> float:
    """Returns the cost of the direct method on formed matrices of this size."""
    if problem.is_low_rank_pencil:
        width = min(problem.A.factor_rank + 1, size)
        return (
            cholesky_flops(size)
            + matrix_flops(size, width + problem.k)
            + eigen_flops(width, problem.k)
        )
    n_steps = 1 if problem.is_fisher or problem.k == size else _NEWTON_STEPS
    return n_steps * eigen_flops(size, problem.k) + 4 * problem.has_metric * cholesky_flops(size)


def cholesky_flops(size: int) -> float:
    """Returns the cost of a Cholesky factor, with the copy of the matrix that it overwrites."""
    return size**2 * (size / 2 + 4 * READ_FLOPS)


def n_dense_matrices(problem: Problem) -> int:
    """Returns how many p x p matrices the dense route holds at its peak."""
    count = 3 if problem.is_low_rank_pencil else 8 if problem.has_metric else 6
    return count if problem.excluded is None else count + len(problem.operators)

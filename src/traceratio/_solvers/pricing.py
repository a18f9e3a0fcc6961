"""What an iterative run is expected to cost, in the unit of `_costs`."""

import math

from .. import _costs, _machine
from .._operators.cores import Core
from .problem import Problem
from .search import Sizes


def likely_iterations(core: Core | None, pencil: bool) -> float:
    """Of an accelerated run on this stiff matrix, before anything is known of its pace."""
    if core is None or core.correlation is None:
        return 12 if core is not None and core.is_built_on_rows else 22
    doublings = math.log2(core.correlation)
    return 9 + 2.5 * doublings if pencil else 10 + 4 * doublings


def is_correlated(core: Core | None) -> bool:
    """Whether its rows show that a diagonal preconditioner will not do."""
    return core is not None and (core.correlation or 1) > 8


def may_form(problem: Problem) -> bool:
    """Whether the operators that are built on rows may become matrices."""
    pending = [op for op in problem.operators if not op.is_explicit]
    return (
        bool(pending)
        and all(op.may_form and op.core is not None and op.core.is_built_on_rows for op in pending)
        and _machine.fits_in_memory(8 * (len(pending) + 2) * problem.size**2, 0.7)
    )


def iteration_cost(problem: Problem, sizes: Sizes, width: int) -> float:
    return problem.pass_cost(width) + _step_cost(problem, sizes)


def formed_iteration_cost(problem: Problem, sizes: Sizes) -> float:
    """One iteration, once the matrices are formed."""
    n_matrices = sum(operator.core is not None for operator in problem.operators)
    return n_matrices * _costs.matrix_product(problem.size, sizes.block) + _step_cost(
        problem, sizes
    )


def _step_cost(problem: Problem, sizes: Sizes) -> float:
    """One iteration, apart from its products."""
    return _costs.subspace_step(problem.size, (sizes.min_dim + sizes.max_dim) // 2, sizes.block)

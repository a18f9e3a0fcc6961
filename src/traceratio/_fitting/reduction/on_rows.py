"""Finds a fit's components by a solve whose products with S_W are passes over the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._api.solve import solve
from ..._core.subspace.canonical import fix_signs
from ..._linalg import Array, inner_products
from ..._operators.operator import Operator
from ..._operators.within import WithinScatter, between_operator
from ..._problem.options import Options
from ..._problem.problem import Criterion, Problem
from ..._runtime.threads import matmul
from .base import Components


def components_on_rows(
    within: WithinScatter,
    varying: Array,
    criterion: Criterion,
    shrinkage: float,
    target: float | Array,
    k: int,
    options: Options,
    excluded: Array | None = None,
) -> Components:
    """Returns k components for B = (1 - shrinkage) S_W + shrinkage diag(target).

    They are zero outside the mask `varying`, and orthogonal to the columns of `excluded`.
    """
    scale, shift, is_fisher = 1 - shrinkage, shrinkage * target, criterion == "fisher"
    if not varying.all():
        # B is made so large on the constant columns that none of them can be chosen.
        variances = within.statistics.total_variances
        penalty = np.max(shift) + (variances.max() if is_fisher else variances.sum())
        shift = np.where(varying, shift, penalty)
    A, B = between_operator(within.statistics, varying), Operator(within, scale, shift)
    problem = Problem(A, B, k, criterion=criterion, orthogonal_to=excluded)
    result, is_unique = solve(problem, options)
    V = result.vectors if varying.all() else result.vectors * varying[:, None]
    target_part = inner_products(np.sqrt(np.reshape(shift, (-1, 1))) * V)
    within_part = np.eye(k) - target_part if is_fisher else scale * matmul(V.T, within.apply(V))
    return Components(result, within_part, target_part, is_unique)


def lifted(found: Components, lift: Callable[[Array], Array]) -> Components:
    """Returns the components with `lift` applied, and each one's largest entry positive."""
    vectors = np.array(lift(found.result.vectors), order="F")
    signs = np.array(fix_signs(vectors))
    flips, result = signs * signs[:, None], replace(found.result, vectors=vectors)
    return Components(result, flips * found.within_part, flips * found.target_part, found.is_unique)

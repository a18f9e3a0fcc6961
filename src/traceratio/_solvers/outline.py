"""Describes a problem to `_planning`."""

from .._planning.outline import Outline
from .._planning.solves import is_direct_at_sight
from .coordinates import n_spanning
from .options import Options
from .problem import Problem


def outline_of(problem: Problem, options: Options) -> Outline:
    A, stiff, operators = problem.A, problem.stiff, problem.operators
    is_thin = A.is_low_rank and problem.sign > 0
    outline = Outline(
        size=problem.size,
        k=problem.k,
        cores=tuple(op.core.outline() for op in operators if op.core is not None),
        factor_widths=tuple(op.factor.shape[1] for op in operators if op.factor is not None),
        pencil=problem.pencil,
        has_metric=problem.has_metric,
        thin_width=A.factor.shape[1] if is_thin and A.factor is not None else 0,
        thin_rank=A.factor_rank if is_thin else 0,
        n_spanning=n_spanning(problem),
        method=options.method,
        min_dim=options.min_dim,
        max_dim=options.max_dim,
        block_size=options.block_size,
        is_warm=options.v0 is not None,
    )
    if stiff.core is None or is_direct_at_sight(outline):
        return outline
    # The rest takes a look at the data.
    diagonal = stiff.diagonal() if options.preconditions_itself and stiff.scale > 0 else None
    is_plain = options.method == "auto" and problem.C is None and stiff.factor is None
    is_improvable = diagonal is not None and bool(diagonal.min() >= 0 and diagonal.any())
    is_plain = is_plain and diagonal is not None and bool(diagonal.all())
    return outline._replace(
        stiff=stiff.core.outline(),
        n_sampled=stiff.core.n_rows(),
        correlation=stiff.core.correlation,
        may_precondition=is_improvable,
        may_round=is_improvable and is_thin and is_plain,
    )

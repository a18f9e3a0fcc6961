"""Chooses a solver's route: first from the sizes, then again from the pace of the run.

The ladder is: a diagonal preconditioner, a sketch of the rows, the formed matrices, their Cholesky
factors, a direct route. A step up is taken when the work that remains seems to exceed its price.
"""

import math

from .. import _resources
from . import prices, work
from .outline import Outline, Pace, Plan, Sizes, Stage
from .sizes import search_sizes

# Up to this size, the dense route costs less than the Python of a few iterations.
_ALWAYS_DENSE = 64
# Up to this size, a run that has used four times its size in products takes the whole space.
_SMALL_SIZE = 400
# How many times the products of an accelerated run the published methods need.
_PUBLISHED_PRODUCTS = {"subspace": 1.2, "krylov-schur": 3.5}
# Above the first correlation, a diagonal will not do. Below the second, a sketch models noise.
_CORRELATED, _UNCORRELATED = 8, 1.3
# A sketch's least and greatest rank, and the factor by which it shortens a run.
_LEAST_RANK, _MOST_RANK, _SKETCH_GAIN = 4, 400, 2.0
# Unless its rows are seen to be uncorrelated, a run needs preconditioning and may be long.
_RISK = 1.3
# With n < p, runs are far longer than usual. On a given matrix, they often end up factorising it.
_HIGH_RISK = 5
# A trace ratio of thin A on the factorised matrix costs this many iterations, factors included.
_THIN_ITERATIONS = 45
# Factors made before the shifts are known may be wasted, so they get this share of a run.
_EARLY_FACTORS_SHARE = 0.1


def is_direct_at_sight(outline: Outline) -> bool:
    """If so, the plan does not depend on `correlation` or `may_precondition`."""
    is_small = outline.method == "auto" and outline.size <= _ALWAYS_DENSE
    return outline.method == "dense" or (is_small and outline.may_form)


def first_plan(outline: Outline) -> Plan:
    if is_direct_at_sight(outline):
        asked = outline.method == "dense"
        return _direct(outline, (), "it was asked for" if asked else "the problem is small")
    method = "accelerated" if outline.method == "auto" else outline.method
    plan = Plan(method, (), "", search_sizes(outline))
    sizes, iterations = plan.sizes, work.likely_iterations(outline)
    if method in _PUBLISHED_PRODUCTS:
        iterations *= _PUBLISHED_PRODUCTS[method] * outline.k / sizes.block
    as_given = iterations * work.iteration(outline, sizes, sizes.block)
    once_formed = iterations * work.formed_iteration(outline, sizes)
    forming, refining = work.forming(outline), work.refining(outline, sizes)
    if outline.method == "auto":
        iterating, direct = _cautious(outline, sizes, as_given), work.direct(outline)
        if work.reduced(outline) < _HIGH_RISK * as_given:
            iterating = math.inf
        if outline.pencil:
            is_better_rough = refining < min(iterating, direct)
        else:
            is_formed_anyway = direct < iterating or refining + once_formed < as_given
            is_better_rough = is_formed_anyway and refining < min(forming, work.reduced(outline))
        if is_better_rough:
            return Plan("dense", ("refined",), "single precision saves more than its passes cost")
        if direct < iterating:
            return _direct(outline, (), "that costs less than a short iteration")
    if outline.is_explicit or forming + once_formed < as_given:
        plan = _then(plan, "precomputed", "the matrices are at hand, or cost less than passes")
        is_cheap = prices.cholesky(outline.size) < _EARLY_FACTORS_SHARE * once_formed
        if _is_correlated(outline) and is_cheap and work.factorised_run(outline, sizes) < math.inf:
            return _factorised(outline, plan)
        return plan
    plan = _then(plan, "matrix-free", "forming the matrices is dearer or not allowed")
    rank = _sketch_rank(outline)
    if _is_correlated(outline) and rank and prices.sketch(outline.size, rank) < as_given / 2:
        return _then(plan, "sketched", plan.reason)._replace(sketch_rank=rank)
    return plan


def revised_plan(outline: Outline, plan: Plan, pace: Pace) -> Plan:
    """The same plan, or the step up that makes the rest of the run cheapest."""
    size, sizes = outline.size, plan.sizes
    is_ours = plan.method == "accelerated" and outline.max_dim is None
    if is_ours and sizes.max_dim < size <= min(_SMALL_SIZE, pace.n_matvec / 4):
        return plan._replace(sizes=sizes._replace(max_dim=size))
    is_factorised = "factorised" in plan.stages
    if pace.n_iter < (6 if is_factorised else 2):  # too early to tell
        return plan
    if "precomputed" in plan.stages:
        outline = outline.formed()
    remaining = _remaining_iterations(pace, outline.pencil)
    reason = f"about {remaining:.0f} more iterations would cost more"
    staying = work.iteration(outline, sizes, pace.width) + _preconditioning(size, plan, pace.width)
    offers = [(remaining * staying, plan)]
    if (rank := _sketch_rank(outline)) and plan.stages[-1] == "matrix-free":
        sketched = _then(plan, "sketched", reason)._replace(sketch_rank=rank)
        offers.append((prices.sketch(size, rank) + remaining * staying / _SKETCH_GAIN, sketched))
    price, best = min(offers, key=lambda offer: offer[0])
    if price < work.least_with_matrix(outline):
        return best  # asking the system for memory can take as long as an iteration
    forming, formed = work.forming(outline), _then(plan, "precomputed", reason)
    offers.append((forming + remaining * work.formed_iteration(outline, sizes), formed))
    if not is_factorised and outline.stiff is not None:
        if outline.stiff.kind == "matrix":
            forming, formed = 0, plan._replace(reason=reason)
        offers.append((forming + work.factorised_run(outline, sizes), _factorised(outline, formed)))
    price, best = min(offers, key=lambda offer: offer[0])
    if outline.method == "auto" and work.direct(outline) < price:
        return _direct(outline, plan.stages, reason)
    return best


def unrounded(outline: Outline) -> Outline:
    """Once single precision has failed. What is too ill-conditioned for it iterates badly too."""
    is_dense = outline.pencil and work.may_go_dense(outline)
    return outline._replace(may_round=False, method="dense" if is_dense else outline.method)


def _cautious(outline: Outline, sizes: Sizes, likely: float) -> float:
    """The price of iterating that a direct route has to beat, as its own is certain."""
    stiff = outline.stiff
    if outline.is_thin_pencil and (outline.is_explicit or (stiff and stiff.has_float32)):
        return _HIGH_RISK * likely
    if stiff is None or stiff.rows is None or _is_correlated(outline):
        likely *= _RISK
    if not outline.thin_width or outline.pencil:
        return likely
    step = work.formed_iteration(outline, sizes) + work.triangular_solves(outline.size, sizes.block)
    forming = 0 if outline.is_explicit else work.forming(outline)
    return min(likely, forming + _THIN_ITERATIONS * step)


def _direct(outline: Outline, stages: tuple[Stage, ...], reason: str) -> Plan:
    if outline.size > _ALWAYS_DENSE and work.reduced(outline) < work.dense(outline):
        return Plan(outline.method, (*stages, "reduced"), "there are fewer rows than columns")
    if not outline.may_form:
        raise ValueError(
            "method='dense' forms p x p matrices, which precompute=False forbids. "
            "Use precompute='auto' or another method."
        )
    work.require_dense(outline)
    return Plan("dense", (*stages, "dense"), reason)


def _then(plan: Plan, stage: Stage, reason: str) -> Plan:
    return plan._replace(stages=(*plan.stages, stage), reason=reason)


def _factorised(outline: Outline, plan: Plan) -> Plan:
    return _then(plan, "factorised", plan.reason)._replace(
        n_factors=_resources.most_factors(outline.size)
    )


def _is_correlated(outline: Outline) -> bool:
    return (outline.correlation or 1) > _CORRELATED


def _sketch_rank(outline: Outline) -> int:
    """0 where there can be no sketch. It draws on a third of the rows at the most."""
    if not outline.may_precondition or (outline.correlation or 1) < _UNCORRELATED:
        return 0
    rank = min(_MOST_RANK, outline.size // 4, outline.n_sampled // (3 * prices.ROWS_PER_RANK))
    return rank if rank >= _LEAST_RANK else 0


def _preconditioning(size: int, plan: Plan, width: int) -> float:
    if plan.n_factors:
        return work.triangular_solves(size, width)
    return 3 * prices.dense_pass(size, plan.sketch_rank, width)


def _remaining_iterations(pace: Pace, pencil: bool) -> float:
    slowing = 1 if pencil else 1.5  # the trace ratio's last digits come more slowly
    predicted = slowing * pace.shortfall / pace.rate if pace.rate > 0 else math.inf
    # Early stalls say little, and a long run is evidence in itself.
    done = pace.n_iter
    return min(max(predicted, done / 3), 8 * done, 50 * pace.shortfall + done)

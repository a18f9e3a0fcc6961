"""Folds that are really fitted, amount by amount, each loosely and from the last."""

from dataclasses import replace

import numpy as np

from ..._core.margins import Margins
from ..._data import Rows
from ..._linalg import Array
from ..._operators.within import WithinScatter
from ..components import components_of
from ..coordinates import Coordinates, coordinates_of
from ..rule import SLAB_ENTRIES, Rule, blend_of
from .evidence import Batch, Evidence, folds, repeats_of

# Such a fit needs only to classify about as the exact one would.
_ROUGH_RTOL, _ROUGH_ITERATIONS = 3e-3, 30


def refits(coordinates: Coordinates, amounts: Array, k: int) -> list[Batch]:
    core, batches = coordinates.core, list[Batch]()
    assert core.rows is not None
    plan = coordinates.plan._replace(is_rough=False)
    for fold in folds(coordinates):
        kept, held = core.rows.split(fold)
        rest = WithinScatter(kept.statistics(), kept, may_form=plan.reduction is not None)
        is_whole = rest.statistics.n_rows == core.statistics.n_rows
        if is_whole or not rest.statistics.total_variances.any():
            continue
        training = coordinates_of(rest, coordinates.request, plan, coordinates.target)
        patience = 0 if batches else _patience(coordinates)
        batch = _scored(training, held, fold.period, amounts, k, patience)
        amounts = amounts[: len(batch.margins)]
        batches.append(batch)
    return batches


def _patience(coordinates: Coordinates) -> int:
    """The path ends once this many amounts in a row are clearly worse than the best, if any."""
    if coordinates.request.search == "cv":
        return 2
    # Of three amounts, the estimate is the second, and the third is by far the dearest.
    return int(coordinates.reduction is None and not coordinates.plan.seeks_faint)


def _scored(
    training: Coordinates, held: Rows, periods: Array, amounts: Array, k: int, patience: int
) -> Batch:
    request, statistics = training.request, training.core.statistics
    method = "auto" if training.reduction else "accelerated"
    options = replace(
        request.options, method=method, rtol=_ROUGH_RTOL, atol=0.0, max_iter=_ROUGH_ITERATIONS,
        progress=False, loose=True,
    )  # fmt: skip
    flat = np.full(len(statistics.counts), 1 / len(statistics.counts))
    for index, amount in enumerate(amounts.tolist()):
        components = components_of(training, amount, k, options)
        if training.reduction is None:
            options = replace(options, v0=components.result.vectors)
        rule = Rule.of(components, blend_of(request, statistics, amount), statistics, flat)
        projected, codes, weights = held.projected(rule.vectors, rule.centre)
        if not index:
            scores = Margins(len(amounts), codes, len(flat))
        step = max(1, SLAB_ENTRIES // len(flat))
        for first in range(0, len(codes), step):
            scores.add(index, first, rule.scores(projected[first : first + step]))
        done = scores.margins[: index + 1], scores.rivals[: index + 1]
        batch = Batch(*done, codes, weights, periods[codes], repeats_of(weights))
        may_stop = 0 < patience <= index
        if may_stop and _has_peaked(Evidence.of(amounts, [batch], statistics), patience):
            break
    return batch


def _has_peaked(evidence: Evidence, patience: int) -> bool:
    best, count = int(evidence.mean(evidence.losses).argmin()), len(evidence.amounts)
    return all(evidence.is_clearly_better(best, last) for last in range(count - patience, count))

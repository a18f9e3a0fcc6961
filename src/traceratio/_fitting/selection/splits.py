"""Which rows are held out together: stratified folds, folds of whole groups, or the user's own."""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv

from ..._data import Rows, as_groups
from ..._data.labels import encode_labels
from ..._data.rows import Fold
from ..._data.validation import is_dask
from ..._linalg import Array
from ..._runtime import threads
from ..._runtime.warn import warn_user
from ..reduction.base import Split
from .budget import N_FOLDS
from .copies import Copies, has_many_copies
from .scores import USUAL_SHARE, has_usual_share

# Of given folds, only a sample of about this many rows in all is scored.
_MOST_SCORED_ROWS = 10_000

Pairs = Iterable[tuple[Any, Any]]
"""The training rows and the held-out rows of each fold, as indices or as masks."""


def stratified_sample(
    counts: Array, n_rows: int, least_period: int, rng: np.random.Generator
) -> Fold:
    """Returns a fold of about `n_rows` rows, which takes every m-th row of each class.

    Each class has its own m, at least `least_period`, which may leave the fold smaller. A rare
    class is sampled more densely, up to `n_rows` / (2 classes) rows, so that it counts.
    """
    periods = np.minimum(counts.sum(), 2 * len(counts) * counts) / n_rows
    periods = np.maximum(np.round(periods).astype(np.intp), least_period)
    return Fold(periods, rng.integers(periods), counts >= min(least_period, 2))


def default_splits(
    rows: Rows, counts: Array, copies: Copies, n_rows: int, rng: np.random.Generator
) -> list[Split]:
    """Returns disjoint folds, each of a fifth of the rows or of about `n_rows` if that is less.

    If there are many copies, each set of copies stays in one fold and `n_rows` is ignored.
    """
    if copies.sets is not None:
        codes, weights = rows.labels()
        if has_many_copies(copies.sets[weights > 0], codes[weights > 0]):
            pairs = _grouped_folds(codes, copies.sets, N_FOLDS)
            return _scorable_splits(pairs, codes, weights, None, rng)[0]
    first = stratified_sample(counts, n_rows, N_FOLDS, rng)
    return [Split(replace(first, start=first.start + index)) for index in range(N_FOLDS)]


def users_splits(
    cv: Any, X: Any, rows: Rows, classes: Array, groups: Any, rng: np.random.Generator
) -> list[Split] | None:
    """Returns the splits that `cv` and `groups` describe, and warns of classes they cannot score.

    The list is empty if no fold can be scored. If `cv` is None or a number and all rows are in one
    group, it warns and returns None, which stands for the default folds.
    """
    (codes, weights), keywords = rows.labels(), {}
    if groups is not None:
        keywords = {"groups": _checked_groups(X, groups)}
        groups = encode_labels(keywords["groups"], len(codes), None)[1]
    if groups is not None and (cv is None or isinstance(cv, numbers.Integral)):
        if not np.ptp(groups[weights > 0]):
            warn_user(
                "All the rows are in one group, so single rows are held out instead, and the "
                "probabilities may be too sure for a new group. Give rows of several groups.",
            )
            return None
        pairs = _grouped_folds(codes, groups, N_FOLDS if cv is None else int(cv))
    else:
        # A splitter needs only the number of rows, which Dask may not know.
        shown = np.empty((len(codes), 0)) if is_dask(X) else X
        pairs = _lazy_pairs(check_cv(cv, codes, classifier=True), shown, codes, keywords)
    with threads.released():
        splits, is_missed = _scorable_splits(pairs, codes, weights, groups, rng)
    if is_missed.any() or not splits:
        _warn_of_classes(classes[is_missed], is_any_scored=bool(splits))
    return splits


def _checked_groups(X: Any, groups: Any) -> Array:
    """Returns `as_groups`. Its errors also say how to decline groups that were routed here."""
    try:
        return as_groups(X, groups)
    except ValueError as error:
        if not get_config()["enable_metadata_routing"]:
            raise
        raise ValueError(
            f"{error} With metadata routing on, fit asks for groups by default. If they are meant "
            "only for a splitter, call set_fit_request(groups=False) on this estimator."
        ) from error


def _lazy_pairs(splitter: Any, X: Any, codes: Array, keywords: dict[str, Array]) -> Pairs:
    """Yields the splitter's folds. None of its code runs until they are asked for."""
    yield from splitter.split(X, codes, **keywords)


def _grouped_folds(codes: Array, groups: Array, n_folds: int) -> Pairs:
    """Returns folds of whole groups, assigned in turn by class and size so that folds are alike."""
    if n_folds < 2:
        raise ValueError(f"cv must be at least 2, not {n_folds}.")
    sizes = np.bincount(groups)
    ranks = np.argsort(np.lexsort([sizes, np.bincount(groups, codes) / sizes]))
    folds = ranks[groups] % n_folds
    return ((folds != fold, folds == fold) for fold in range(min(n_folds, len(sizes))))


def _scorable_splits(
    pairs: Pairs, codes: Array, weights: Array, groups: Array | None, rng: np.random.Generator
) -> tuple[list[Split], Array]:
    """Returns the folds with only the rows that they can score, and marks the classes left out.

    A fold that hardly trained on a class scores it on another scale than the whole fit will. So a
    row counts only if its class, and one other, pass `has_usual_share` among the training rows.
    There are no folds if that leaves under `USUAL_SHARE` of the held-out rows, or only one class.
    At most about `_MOST_SCORED_ROWS` held-out rows are kept, drawn at random.
    """
    totals = np.bincount(codes, weights)
    # Each class's weight among the rows whose class was trained on, and among those scored.
    trained_on, scored = np.zeros((2, len(totals)))
    kept, n_pairs, n_held = [], 0, 0
    for training, held_out in pairs:
        n_pairs += 1
        unused = np.flatnonzero(~_as_mask(training, len(codes)))
        held = np.flatnonzero(_as_mask(held_out, len(codes)) & (weights > 0))
        remaining = totals - np.bincount(codes[unused], weights[unused], len(totals))
        n_held += len(held)
        is_trained = has_usual_share(remaining, totals)
        held = held[is_trained[codes[held]]]
        held_weights = np.bincount(codes[held], weights[held], len(totals))
        trained_on += held_weights
        if len(held) and is_trained.sum() > 1:
            scored += held_weights
            kept.append((held, unused))
    if not n_pairs:
        raise ValueError("cv gave no splits. If it is a generator that is used up, pass a list.")
    is_missed = (totals > 0) & ~has_usual_share(trained_on, totals)
    if np.count_nonzero(scored) < 2 or sum(len(held) for held, _ in kept) < USUAL_SHARE * n_held:
        return [], is_missed
    splits = []
    for held, unused in kept[:: 1 + len(kept) // _MOST_SCORED_ROWS]:
        held = np.sort(rng.permutation(held)[: 1 + _MOST_SCORED_ROWS // len(kept)])
        splits.append(Split(held, unused, None if groups is None else groups[held], len(codes)))
    return splits, is_missed


def _as_mask(indices: Any, n_rows: int) -> Array:
    """Returns the mask of the rows that a user's fold lists. Refuses invalid indices."""
    mask = np.zeros(n_rows, bool)
    try:
        mask[np.asarray(indices) if len(indices) else []] = True
    except IndexError as error:
        raise ValueError(f"cv must give indices of the {n_rows} rows of X: {error}") from error
    return mask


def _warn_of_classes(missed: Array, is_any_scored: bool) -> None:
    names = np.array2string(missed, threshold=10, separator=", ")[1:-1].strip()
    cause = "No fold trains on two classes and holds out their rows"
    if len(missed):
        cause = (
            f"The folds cannot score the class{'es' * (len(missed) > 1)} {names}: hardly any "
            "such row is held out by a fold that also trains on its class"
        )
    effect = "the shrinkage is not checked and the probabilities are not calibrated"
    if is_any_scored:
        effect = "the shrinkage and the probabilities are tuned on the other classes alone"
    warn_user(
        f"{cause}. So {effect}. Give groups or cv that spread each class over the folds, such as "
        "StratifiedKFold for sorted rows, or give a number for shrinkage.",
    )

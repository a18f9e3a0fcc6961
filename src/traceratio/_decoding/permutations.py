"""Which labels may be exchanged, and random permutations of them.

A *unit* carries one label. It is a trial, or a group if every group has one label. Labels are
exchanged only within a *block* of units: those with the same role in every fold, and in the same
group if groups have mixed labels. So folds that were stratified on the true labels are stratified
on each permutation too. Exchanging across such folds would favour the true labels.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, gammaln

from .._linalg import Array
from .._runtime.warn import warn_user
from .design import Design, is_count

# These splitters never read the labels, so their folds need not restrict the exchange.
_LABEL_FREE = "RepeatedKFold ShuffleSplit LeavePOut GroupKFold GroupShuffleSplit LeavePGroupsOut"
SIGNIFICANCE = 0.05
"""The level at which a p-value is plotted as significant, and to which the warnings refer."""
# Below this p-value, the classes are taken to differ in the sizes of their groups.
_CLEAR = 1e-3
# At least one in this many permutations must be usable.
_MOST_DRAWS = 100


class Permutations(NamedTuple):
    """Each trial's unit, and each unit's label and block."""

    design: Design
    units: Array
    labels: Array
    blocks: Array
    is_label_free: bool
    rng: np.random.Generator

    def draw(self, count: int) -> Array:
        """Returns random labellings of the trials, of shape (count, trials).

        Those that would be refused as true labels are left out, so that the test stays exact.
        """
        design, order = self.design, np.argsort(self.blocks, kind="stable")
        places, kept = np.argsort(order)[self.units], []
        for _ in range(_MOST_DRAWS):
            # Sorting by these keys shuffles each block; `places` deals it back to its units.
            keys = self.blocks + self.rng.random((count, len(order))) / 2
            labellings = self.labels[keys.argsort(axis=1)][:, places]
            for train, test in design.splits if self.is_label_free else ():
                for trials in (train, test) if design.scoring == "roc_auc" else (train,):
                    labellings = labellings[design.has_every_class(labellings, trials)]
            kept.append(labellings)
            if sum(map(len, kept)) >= count:
                return np.concatenate(kept)[:count]
        raise ValueError("Nearly every permutation leaves a fold without a class. Give cv a count.")


def permutations_of(design: Design, cv: Any, rng: np.random.Generator) -> Permutations:
    """Returns the permutations that the design allows. Refuses one that allows hardly any."""
    from sklearn import model_selection

    units = np.arange(len(design.codes))
    labels, blocks = design.codes, np.zeros_like(units)
    if design.groups is not None:
        of_groups = design.codes[np.unique(design.groups, return_index=True)[1]]
        if (of_groups[design.groups] == design.codes).all():
            units, labels, blocks = design.groups, of_groups, blocks[: len(of_groups)]
        else:
            blocks = design.groups
    is_label_free = type(cv) in [getattr(model_selection, name) for name in _LABEL_FREE.split()]
    roles = np.array([_roles(split, units) for split in design.splits])
    if not (is_label_free or _leaves_each_out(roles)):
        # A splitter may have balanced the classes' trials by the groups' sizes; a count has not.
        sizes = np.bincount(units) * (not is_count(cv))
        keys = np.column_stack([blocks, sizes, *roles.reshape(-1, len(labels))])
        blocks = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    _check_blocks(blocks, labels)
    _check_sizes(np.bincount(units), labels, design.scoring)
    return Permutations(design, units, labels, blocks, is_label_free, rng)


def _roles(split: tuple[Array, Array], units: Array) -> Array:
    """Returns the share of each unit's trials that a fold trains on, and the share it tests."""
    sizes = np.bincount(units)
    shares = np.array([np.bincount(units[trials], minlength=len(sizes)) for trials in split])
    if (shares % sizes).any():
        raise ValueError(
            "Each group has one label, so labels can be exchanged only between whole groups, but "
            "cv divides a group. Hold out whole groups, as a count for cv does."
        )
    return (shares // sizes).astype(np.int32)


def _leaves_each_out(roles: Array) -> bool:
    """Tells whether each unit is once tested alone, by a rule trained on all the others."""
    train, test = roles.swapaxes(0, 1)
    return all((total == 1).all() for total in (train + test, test.sum(axis=0), test.sum(axis=1)))


def _check_blocks(blocks: Array, labels: Array) -> None:
    """Refuses blocks in which most labels of every class stay put, and warns of few labellings."""
    counts = np.zeros((blocks.max() + 1, int(labels.max()) + 1))
    np.add.at(counts, (blocks, labels), 1)
    is_mixed = np.count_nonzero(counts, axis=1) > 1
    remedy = "Give cv a small count, LeaveOneOut or RepeatedKFold; with groups, GroupKFold."
    if (counts[is_mixed].sum(axis=0) < counts.sum(axis=0) / 2).all():
        raise ValueError(
            "Most labels cannot be exchanged, so there is no permutation test. A label may move "
            "only between trials that share their folds, and their group. If each group has one "
            "label, it may move between groups that share their folds and, unless cv is a count, "
            f"their size. Here those are mostly of one class. {remedy} Or set n_permutations=0."
        )
    log_count = gammaln(counts.sum(axis=1) + 1).sum() - gammaln(counts + 1).sum()
    # Labellings tie in pairs, as two classes may swap their names.
    if log_count < np.log(2 / SIGNIFICANCE):
        warn_user(
            f"The labels can be arranged in only {np.exp(log_count):.0f} ways, so even a clear "
            f"effect may not reach p = {SIGNIFICANCE}. {remedy}"
        )


def _check_sizes(sizes: Array, labels: Array, scoring: str) -> None:
    """Warns if the units' sizes tell their classes apart, by a one-way analysis of variance.

    If its p-value is below `_CLEAR` and `scoring` is "accuracy", it raises instead, since the
    priors alone would give a significant score.
    """
    counts = np.bincount(labels)
    residuals = sizes - (np.bincount(labels, sizes) / counts)[labels]
    degrees = (len(sizes) - len(counts)) / 2, (len(counts) - 1) / 2
    p_value = betainc(*degrees, min(residuals.var() / sizes.var(), 1)) if np.ptp(sizes) else 1
    message = (
        "The groups of one class have more trials than those of another. Permuting their labels "
        "then changes the priors, and the p-values may be too small even for noise. Keep the same "
        "number of trials in each group."
    )
    if p_value < _CLEAR and scoring == "accuracy":
        raise ValueError(f"The labels cannot be exchanged. {message} Or set n_permutations=0.")
    if p_value < SIGNIFICANCE:
        warn_user(message)

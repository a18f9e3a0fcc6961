"""The design of an analysis: the labels, the groups and the folds."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data import as_groups
from .._data.labels import encode_labels, require_classes, require_discrete
from .._linalg import Array
from .._runtime.warn import warn_user


class Design(NamedTuple):
    """Each trial's class and group, both as codes, and each fold's training and test trials."""

    classes: Array
    codes: Array
    groups: Array | None
    splits: list[tuple[Array, Array]]
    scoring: str

    def has_every_class(self, labellings: Array, trials: Array) -> Array:
        """Marks the labellings in which every class occurs among these trials."""
        labels = labellings[..., trials]
        return np.all([(labels == code).any(axis=-1) for code in range(len(self.classes))], axis=0)


def checked_design(X: Array, y: Any, groups: Any, cv: Any, scoring: str) -> Design:
    """Returns the design. Refuses folds that cannot be fitted or scored."""
    from sklearn.model_selection import check_cv  # here, as it is slow to import

    classes, codes = encode_labels(y, len(X), None)
    require_discrete(classes)
    require_classes(classes)
    if scoring == "roc_auc" and len(classes) > 2:
        raise ValueError(f"roc_auc needs two classes, not {len(classes)}. Use balanced_accuracy.")
    splitter, keywords = check_cv(cv, codes, classifier=True), {}
    if groups is not None:
        keywords = {"groups": as_groups(X, groups)}
        groups = encode_labels(keywords["groups"], len(X), None)[1]
    if groups is not None and is_count(cv):
        pairs = _grouped_folds(codes, groups, splitter.get_n_splits())
    else:
        pairs = splitter.split(X, codes, **keywords)
    splits = [(_as_trials(train, len(X)), _as_trials(test, len(X))) for train, test in pairs]
    codes = codes.astype(np.min_scalar_type(len(classes)))
    design = Design(classes, codes, groups, splits, scoring)
    _check_folds(design)
    return design


def is_count(cv: Any) -> bool:
    """Tells whether `cv` gives only the number of folds. None is scikit-learn's word for five."""
    return cv is None or isinstance(cv, numbers.Integral)


def _grouped_folds(codes: Array, groups: Array, n_folds: int) -> Iterable[tuple[Array, Array]]:
    """Returns each fold's training and test masks, with whole groups held out.

    Groups are sorted by their mean class code and assigned to the folds in turn, so that the folds
    are alike. Group sizes play no part: folds that matched those too would favour the true labels.
    """
    sizes = np.bincount(groups)
    if len(sizes) < n_folds:
        raise ValueError(f"cv={n_folds} needs as many groups, not {len(sizes)}. Give fewer folds.")
    ranks = np.argsort(np.argsort(np.bincount(groups, codes) / sizes, kind="stable"))
    folds = ranks[groups] % n_folds
    return ((folds != fold, folds == fold) for fold in range(n_folds))


def _as_trials(indices: Any, n_trials: int) -> Array:
    """Returns the numbers of the trials that a list or a mask selects, with any repeats."""
    try:
        trials = np.arange(n_trials, dtype=np.intp)[np.asarray(indices) if np.size(indices) else []]
    except IndexError as error:
        raise ValueError(f"cv must give indices of the {n_trials} trials: {error}") from error
    if trials.ndim != 1 or not len(trials):
        raise ValueError("cv must give each fold a list of training and of test trials, not empty.")
    return trials


def _check_folds(design: Design) -> None:
    """Refuses a class that is missing where it is needed, or warns if it changes the score."""
    if not design.splits:
        raise ValueError("cv gave no splits. If it is a generator that is used up, pass a list.")
    remedy = "Use folds that spread each class, such as a count for cv"
    for fold, (train, _) in enumerate(design.splits):
        if not design.has_every_class(design.codes, train):
            missing = np.delete(design.classes, design.codes[train]).tolist()
            raise ValueError(
                f"Fold {fold} has no training trial of the class {missing[0]!r}. {remedy}, or drop "
                "that class if it has only one trial or group."
            )
    if design.scoring == "accuracy":
        return
    if not all(design.has_every_class(design.codes, test) for _, test in design.splits):
        cause = "A class is missing from the test trials of a fold"
        if design.scoring == "roc_auc":
            raise ValueError(f"{cause}, so it has no roc_auc. {remedy}, or scoring='accuracy'.")
        warn_user(f"{cause}, whose accuracy is balanced only over the other classes. {remedy}.")

"""The scores of many labellings at once.

Each function takes the log odds against the first class, of shape (training times, labellings,
classes - 1, test times, trials), and the labels, of shape (labellings, trials). It returns the
scores, of shape (training times, labellings, test times).
"""

import numpy as np

from .._linalg import Array

TIE = 1e-10
"""Log odds or scores that are closer than this differ only by rounding, and count as equal."""


def accuracy(log_odds: Array, labels: Array) -> Array:
    """Returns the share of the trials that are classified correctly."""
    return _is_correct(log_odds, labels).sum(axis=3, dtype=np.int32) / labels.shape[1]


def balanced_accuracy(log_odds: Array, labels: Array) -> Array:
    """Returns the mean of the accuracies within the classes that occur."""
    members = labels[..., None] == np.arange(log_odds.shape[2] + 1)
    counts = members.sum(axis=1)
    weights = 1 / (np.take_along_axis(counts, labels, 1) * (counts > 0).sum(axis=1)[:, None])
    return np.einsum("tlui,li->tlu", _is_correct(log_odds, labels), weights)


def roc_auc(log_odds: Array, labels: Array) -> Array:
    """Returns the area under the ROC curve, from the ranks of the second class (Mann-Whitney).

    The label is the last bit of each sorted key. Sorting with it and with its opposite puts the
    second class last and then first among ties, so that a tied pair counts a half.
    """
    n, positives = labels.shape[1], labels.sum(axis=1, dtype=np.intp)[:, None]
    # The arcsinh makes the tolerance relative for large values, which also keeps keys in range.
    keys = 2 * np.rint(np.arcsinh(log_odds[:, :, 0]) / TIE).astype(np.int64) + labels[:, None]
    ranks = ((np.sort(keys) & 1) + (~np.sort(keys ^ 1) & 1)) @ np.arange(1, n + 1) / 2
    return (ranks - positives * (positives + 1) / 2) / (positives * (n - positives))


def _is_correct(log_odds: Array, labels: Array) -> Array:
    """Marks the trials whose most probable class is their own. A tie goes to the first class."""
    if log_odds.shape[2] == 1:
        return (log_odds[:, :, 0] > TIE) == labels[:, None]
    least = log_odds.max(axis=2) - TIE
    return (least > 0) * (1 + (log_odds >= least[:, :, None]).argmax(axis=2)) == labels[:, None]


SCORERS = {scorer.__name__: scorer for scorer in (accuracy, balanced_accuracy, roc_auc)}

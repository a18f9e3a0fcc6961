"""What `decode` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Decoding:
    """The outcome of `decode`. It cannot be changed, and it can be pickled.

    The shapes are for X of p channels and t times. If X has no time axis, neither has the result.

    Attributes
    ----------
    scores : ndarray of shape (n_folds, t), or (n_folds, t, t) with ``generalize=True``
        The score on each fold's test trials. Of two time axes, the first is the training time and
        the second the test time.
    null_scores : ndarray of shape (n_permutations, t) or (n_permutations, t, t), or None
        The mean score over the folds, for each permutation of the labels.
    p_values : ndarray of shape (t,) or (t, t), or None
        (1 + b) / (1 + n_permutations), where b permutations have a largest score, over all times,
        that is at least the true labels' mean score here. So they are corrected for testing at
        many times.
    patterns : ndarray of shape (p, t) for two classes, or else (n_classes, p, t)
        The covariance of the channels times the slopes of the rule that is fitted to all trials
        (Haufe et al., 2014), in the units of X. Unlike the slopes, a pattern can be read as a map
        of the source. It is for the second class against the first, or with more classes for each
        against the mean of all trials.
    classes : ndarray of shape (n_classes,)
        The sorted labels.
    scoring : str
        The name of the score.
    chance : float
        The score of always answering with the commonest class: its share of the trials for
        "accuracy", and otherwise 1 / n_classes.
    """

    __module__ = "traceratio"

    scores: Array
    null_scores: Array | None
    p_values: Array | None
    patterns: Array
    classes: Array
    scoring: str
    chance: float

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format": 1}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "format"})
        self.__post_init__()

    def __repr__(self) -> str:
        best = f"best mean {self.scoring}={self.scores.mean(axis=0).max():.3f}"
        test = "" if self.p_values is None else f", least p={self.p_values.min():.3g}"
        return f"Decoding(scores {self.scores.shape}, {best}, chance={self.chance:.3f}{test})"

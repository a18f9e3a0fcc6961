"""Scores, classes and probabilities from `coef_` and `intercept_`, whatever the user has set.

Here X is an array or a CSR matrix that `as_data` has checked.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from .._core import linalg
from .._data.local import unlabelled_rows
from .._data.statistics import MAX_CANCELLATION
from .._data.validation import NonFiniteError
from .._fitting.rule import SCORES_AT_A_TIME, Rule, contrasted
from .._linalg import EPS, Array
from .._runtime import threads

# A plain product beats setting up the kernel while (rows - 1) p k is at most this.
_FEW_PRODUCTS = 1 << 17


@dataclass(frozen=True)
class LinearModel:
    """A classifier with the scores X coef' + intercept.

    `rule` gives the fitted scores about the data's centre, through the components. It is used
    where it is faster or more exact, and only while it agrees with `coef` and `intercept`.
    """

    coef: Array
    intercept: Array
    rule: Rule | None = None

    def decisions(self, X: Any) -> Array:
        """Returns each row's score for each class, or for two classes its one log odds."""
        scores = self._form(X.shape[0]).scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def log_probabilities(self, X: Any) -> Array:
        """Returns the logarithm of `probabilities`, without underflow."""
        return log_softmax(self._form(X.shape[0]).scores(X))

    def probabilities(self, X: Any) -> Array:
        """Returns each row's probability of each class."""
        return softmax(self._form(X.shape[0]).scores(X))

    def labels(self, X: Any, classes: Array) -> Array:
        """Returns each row's best class. Only a slab of rows has its scores held at a time."""
        n_rows, step = X.shape[0], SCORES_AT_A_TIME // len(classes) + 1
        form = self._form(n_rows)
        slabs = [X] if n_rows <= step else (X[i : i + step] for i in range(0, n_rows, step))
        codes = [best_codes(form.scores(slab)) for slab in slabs]
        return classes[codes[0] if len(codes) == 1 else np.concatenate(codes)]

    def _form(self, n_rows: int) -> "_Form":
        """Returns the cheapest way to compute this many rows' scores that loses no digits."""
        coef, intercept, rule = self.coef, self.intercept, self.rule
        if rule is None:
            return _Form(coef.T, None, None, intercept)
        offsets, (size, k), n_scores = contrasted(rule.offsets), rule.vectors.shape, len(coef)
        is_reshaped = coef.shape != (len(offsets), size)
        # With few components for the classes, two thin products cost less than one with coef.
        thin_products, repays_check = k * (size + n_scores), n_rows > 4 * k + 100
        is_thin = 2 * thin_products < size * n_scores and repays_check
        if is_reshaped or (not is_thin and np.abs(intercept).max() < MAX_CANCELLATION):
            return _Form(coef.T, None, None, intercept)
        # The scores at the centre are the rule's exact ones, unless the user has changed them.
        at_centre = intercept + np.einsum("cj,j->c", coef, rule.centre)
        rounding = 16 * EPS * np.einsum("cj,j->c", np.abs(coef), np.abs(rule.centre))
        with np.errstate(invalid="ignore"):  # a class without prior has an infinite offset
            at_centre = np.where(np.abs(at_centre - offsets) <= rounding, offsets, at_centre)
        if is_thin:
            with threads.own_pool():
                errors = np.abs(rule.linear_form()[0] - coef).max(axis=0)
            if (errors <= 1e-13 * np.abs(coef).max(axis=0)).all():
                return _Form(rule.vectors, rule.centre, rule.slopes, at_centre)
        return _Form(coef.T, rule.centre, None, at_centre)


@dataclass(frozen=True)
class _Form:
    """Scores as (x - centre)' vectors slopes' + offsets. A part that is None is left out."""

    vectors: Array
    centre: Array | None
    slopes: Array | None
    offsets: Array

    def scores(self, X: Any) -> Array:
        scores = projected(X, self.vectors, self.centre)
        if self.slopes is not None:
            with threads.own_pool():
                scores = threads.matmul(self.slopes, scores.T).T
        scores += self.offsets
        return scores


def best_codes(scores: Array) -> Array:
    """Returns the place of each row's best class. A lone score is the log odds of the second."""
    return (scores[:, 0] > 0).view(np.uint8) if scores.shape[1] == 1 else scores.argmax(axis=1)


def log_softmax(scores: Array) -> Array:
    """Returns the logarithm of `softmax`, without underflow. It may overwrite the scores."""
    if scores.shape[1] == 1:
        return -np.logaddexp(0, np.hstack([scores, -scores]))
    scores -= scores.max(axis=1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))


def softmax(scores: Array) -> Array:
    """Returns the probabilities for scores like those of `best_codes`, which it may overwrite.

    SciPy's softmax would take longer than the rest of a single row's prediction.
    """
    if scores.shape[1] == 1:
        return expit(np.concatenate([-scores, scores], axis=1))
    scores -= scores.max(axis=1, keepdims=True)
    np.exp(scores, out=scores)
    return np.divide(scores, scores.sum(axis=1, keepdims=True), out=scores)


def projected(X: Any, vectors: Array, centre: Array | None) -> Array:
    """Returns (X - centre) @ vectors, without copying a large X. Refuses NaN and infinity."""
    is_few = (X.shape[0] - 1) * vectors.size <= _FEW_PRODUCTS
    if is_few and isinstance(X, np.ndarray):
        scores = linalg.matmul(vectors.T, (X if centre is None else X - centre).T, 1).T
    else:
        with threads.own_pool():
            centre = np.zeros(len(vectors)) if centre is None else centre
            scores = unlabelled_rows(X).scores(vectors, centre)
    if not np.isfinite(scores).all():
        raise NonFiniteError("X contains NaN or infinity. Impute or drop those values first.")
    return scores

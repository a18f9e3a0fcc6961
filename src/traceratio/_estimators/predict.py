"""Scores, classes and probabilities from `coef_` and `intercept_`, whatever the user has set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import linalg
from .._data import unlabelled_rows
from .._data.statistics import MAX_CANCELLATION
from .._data.validation import NonFiniteError, as_data
from .._fitting.rule import SCORES_AT_A_TIME, Rule, contrasted
from .._linalg import EPS, Array
from .._runtime import threads

# Up to this many multiplications beyond one row's, a plain product beats setting up the kernel.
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
        X = as_data(X, allow_empty=True)
        scores = self._form(X.shape[0]).scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def log_probabilities(self, X: Any) -> Array:
        """Returns the logarithm of `probabilities`, without underflow."""
        scores = self.decisions(X)
        if scores.ndim == 1:
            return -np.logaddexp(0, np.column_stack([scores, -scores]))
        scores -= scores.max(axis=1, keepdims=True, initial=-np.inf)
        return scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))

    def probabilities(self, X: Any) -> Array:
        """Returns the softmax of each row's scores, with a column for each class."""
        scores = self.decisions(X)
        if scores.ndim == 1:
            return np.exp(-np.logaddexp(0, np.column_stack([scores, -scores])))
        scores -= scores.max(axis=1, keepdims=True, initial=-np.inf)
        np.exp(scores, out=scores)
        return np.divide(scores, scores.sum(axis=1, keepdims=True), out=scores)

    def labels(self, X: Any, classes: Array) -> Array:
        """Returns each row's best class. Only a slab of rows has its scores held at a time."""
        X = as_data(X, allow_empty=True)
        n_rows, step = X.shape[0], SCORES_AT_A_TIME // len(classes) + 1
        form = self._form(n_rows)
        slabs = [X] if n_rows <= step else (X[i : i + step] for i in range(0, n_rows, step))
        codes = [
            (scores[:, 0] > 0).view(np.uint8) if scores.shape[1] == 1 else scores.argmax(axis=1)
            for scores in map(form.scores, slabs)
        ]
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
        scores = _projected(X, self.vectors, self.centre)
        if self.slopes is not None:
            with threads.own_pool():
                scores = threads.matmul(self.slopes, scores.T).T
        scores += self.offsets
        return scores


def projected(X: Any, vectors: Array, centre: Array | None) -> Array:
    """Returns (X - centre) @ vectors, without copying a large X."""
    return _projected(as_data(X, allow_empty=True), vectors, centre)


def _projected(X: Any, vectors: Array, centre: Array | None) -> Array:
    """Returns `projected` for an X that `as_data` has checked. Refuses NaN and infinity."""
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

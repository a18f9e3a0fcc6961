"""The methods that the classifiers share: they predict rows now, or lazily for Dask."""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import accuracy_score

from .._data import Rows, gather_predictions, labelled_rows
from .._data.labels import as_labels, class_codes, require_discrete, sorted_classes, united_classes
from .._linalg import Array
from .._runtime.warn import warn_user
from .base import EstimatorMixin
from .predict import LinearModel


class _Accuracy:
    """A `score` that is scikit-learn's own on the class, and the given method on an instance.

    MNE scores in batches only if the class has `ClassifierMixin.score`, since that is the accuracy.
    So is ours, but it keeps Dask's rows beside their labels, and takes any labels that `fit` takes.
    """

    def __init__(self, method: Callable[..., float]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., float]:
        return ClassifierMixin.score if instance is None else MethodType(self.method, instance)


class LinearClassifierMixin(EstimatorMixin):
    """A classifier whose model is `coef_` and `intercept_`."""

    classes_: Array
    coef_: Array
    intercept_: Array

    def predict(self, X: Any) -> Any:
        """Predict the most probable class of each row.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to classify. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples,)
            A label from `classes_` for each row.
        """
        return self._apply(functools.partial(self._model().labels, classes=self.classes_), X)

    def decision_function(self, X: Any) -> Any:
        """Compute each class's score for each row, ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to score. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_classes) or (n_samples,)
            The highest score wins. With two classes there is one score, the log odds of the
            second class.
        """
        return self._apply(self._model().decisions, X)

    def predict_proba(self, X: Any) -> Any:
        """Estimate the probability of each class for each row.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to classify. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_classes)
            The columns are in the order of `classes_`, and each row sums to one.
        """
        return self._apply(self._model().probabilities, X)

    def predict_log_proba(self, X: Any) -> Any:
        """Estimate the logarithm of each class's probability, without underflow.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to classify. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_classes)
            The columns are in the order of `classes_`.
        """
        return self._apply(self._model().log_probabilities, X)

    @_Accuracy
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the rows, by weight, that `predict` gives their true label."""
        predicted, y, sample_weight = gather_predictions(self.predict, X, y, sample_weight)
        # scikit-learn refuses some labels that `fit` takes, so it is given their codes.
        codes = _common_codes(as_labels(y, len(predicted)), predicted)
        return accuracy_score(*codes, sample_weight=sample_weight)

    def _model(self) -> LinearModel:
        """Returns the model that `coef_` and `intercept_` now describe, in float64."""
        self._require_fitted()
        return LinearModel(np.asarray(self.coef_, float), np.asarray(self.intercept_, float))

    def _rows(
        self, X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool = False
    ) -> tuple[Rows, Array]:
        """Returns the checked training rows and their sorted classes."""
        self._require_labels(y)
        rows, classes = labelled_rows(X, y, sample_weight, keep_empty_classes)
        require_discrete(classes)
        if len(getattr(y, "shape", ())) == 2 or (isinstance(y, list) and np.ndim(y[0])):
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warn_user(message, DataConversionWarning)
        return rows, classes


def _common_codes(true: Array, predicted: Array) -> tuple[Array, Array]:
    """Returns each array's labels as their places among the sorted classes of both."""
    true_classes = sorted_classes(true)
    require_discrete(true_classes)
    try:
        classes = united_classes(true_classes, sorted_classes(predicted))
    except TypeError as error:
        raise ValueError(
            "The labels in y are of another type than classes_, such as strings for numbers. "
            "Give them as they were given to fit."
        ) from error
    return class_codes(true, classes), class_codes(predicted, classes)

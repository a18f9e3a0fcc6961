"""The methods that the classifiers share: checking rows, and predicting them now or lazily."""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import Rows, gather_predictions, labelled_rows, naming_columns, resolve_chunks
from .._data.labels import as_labels, class_codes, require_discrete, sorted_classes, united_classes
from .._data.validation import as_data, is_dask
from .._linalg import Array
from .._runtime.warn import warn_user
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


class LinearClassifierMixin:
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
        """Returns the model that `coef_` and `intercept_` now describe."""
        self._require_fitted()
        return LinearModel(np.asarray(self.coef_), np.asarray(self.intercept_))

    def _require_fitted(self) -> None:
        if "classes_" not in self.__dict__:
            check_is_fitted(self)

    def _rows(
        self, X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool = False
    ) -> tuple[Rows, Array]:
        """Returns the checked training rows and their sorted classes."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        rows, classes = labelled_rows(X, y, sample_weight, keep_empty_classes)
        require_discrete(classes)
        if len(getattr(y, "shape", ())) == 2 or (isinstance(y, list) and np.ndim(y[0])):
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warn_user(message, DataConversionWarning)
        return rows, classes

    def _check_features(self, X: Any, reset: bool) -> None:
        """Records the number and the names of the columns, or checks X against the record."""
        state = self.__dict__
        # For a plain array, asking scikit-learn takes longer than predicting a row.
        if type(X) is np.ndarray and X.ndim == 2 and "feature_names_in_" not in state:
            if reset:
                state["n_features_in_"] = X.shape[1]
            if state.get("n_features_in_") == X.shape[1]:
                return
        if is_dask(X) and hasattr(X, "columns"):
            from dask.dataframe.utils import make_meta

            X = make_meta(X)  # an empty pandas frame with the same columns
        validate_data(self, X, reset=reset, skip_check_array=True)

    def _apply(self, function: Callable[[Any], Array], X: Any) -> Any:
        """Returns a function of the checked rows of X, which is lazy if X is in Dask."""
        if is_dask(X):
            from .._data.dask.rows import lazy_map

            X = resolve_chunks(X)
            self._check_features(X, reset=False)
            return lazy_map(function, X)
        data = as_data(X)
        self._check_features(X, reset=False)
        if data is X:
            return function(data)
        with naming_columns(X):
            return function(data)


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

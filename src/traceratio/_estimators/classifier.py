"""What every estimator does with the rows that it is given, in memory or lazily."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import Rows, header, in_memory, labelled_rows, settled
from .._data.labels import for_metrics
from .._data.validation import as_data, is_dask
from .._linalg import Array
from .predict import LinearModel


class LinearClassifierMixin:
    """A classifier whose model is `coef_` and `intercept_`."""

    classes_: Array
    coef_: Array
    intercept_: Array

    def predict(self, X: Any) -> Any:
        """The most probable class of each row of X."""
        return self._apply(functools.partial(self._model().labels, classes=self.classes_), X)

    def decision_function(self, X: Any) -> Any:
        """``X @ coef_.T + intercept_``, of shape (n, n_classes), or (n,) for two classes."""
        return self._apply(self._model().decisions, X)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class for each row of X, of shape (n, n_classes)."""
        return self._apply(self._model().probabilities, X)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, without underflow."""
        return self._apply(self._model().log_probabilities, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows of X, by weight, for which `predict` gives the label in y."""
        predicted, y, sample_weight = in_memory(self.predict(X), y, sample_weight)
        return accuracy_score(for_metrics(y), for_metrics(predicted), sample_weight=sample_weight)

    def _model(self) -> LinearModel:
        self._require_fitted()
        return LinearModel(np.asarray(self.coef_), np.asarray(self.intercept_))

    def _require_fitted(self) -> None:
        if "classes_" not in self.__dict__:
            check_is_fitted(self)

    def _rows(
        self, X: Any, y: Any, sample_weight: Any, keep_empty_classes: bool = False
    ) -> tuple[Rows, Array]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        rows, classes = labelled_rows(X, y, sample_weight, keep_empty_classes)
        if any(isinstance(label, float) and label % 1 for label in classes.tolist()):
            raise ValueError(
                "Unknown label type: y looks continuous. Classification needs discrete labels."
            )
        if len(getattr(y, "shape", ())) == 2 or (isinstance(y, list) and np.ndim(y[0])):
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warnings.warn(message, DataConversionWarning, stacklevel=3)
        return rows, classes

    def _check_features(self, X: Any, reset: bool) -> None:
        state = self.__dict__
        # For a plain array, asking scikit-learn takes longer than predicting a row.
        if type(X) is np.ndarray and X.ndim == 2 and "feature_names_in_" not in state:
            if reset:
                state["n_features_in_"] = X.shape[1]
            if state.get("n_features_in_") == X.shape[1]:
                return
        validate_data(self, header(X), reset=reset, skip_check_array=True)

    def _apply(self, function: Callable[[Any], Array], X: Any) -> Any:
        if is_dask(X):
            from .._data.dask_rows import lazy_map

            X = settled(X)
            self._check_features(X, reset=False)
            return lazy_map(function, X)
        data = as_data(X)
        self._check_features(X, reset=False)
        return function(data)

"""The scikit-learn methods that `ContrastivePCA` and `MarginalFisher` share."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import naming_columns
from .._data.labels import encode_labels
from .._data.validation import as_data
from .._linalg import Array
from .predict import projected

COUNT = [Interval(numbers.Integral, 1, None, closed="left")]
SHRINKAGE = [StrOptions({"auto"}), Interval(numbers.Real, 0, 1, closed="both"), None]


class LinearTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A projection onto `components_` that is learnt from labelled rows."""

    n_components: int
    components_: Array
    mean_: Array

    def transform(self, X: Any) -> Array:
        """Project onto the components: ``(X - mean_) @ components_.T``.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n, p)
            The rows to project, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n, n_components)
        """
        check_is_fitted(self)
        data = as_data(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        with naming_columns(X):
            return projected(data, self.components_.T, self.mean_)

    def _checked(self, X: Any, y: Any) -> tuple[Any, Array, Array]:
        """Checks the parameters and the data. Returns X, the sorted labels and each row's code."""
        self._validate_params()
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        data = as_data(X)
        n_rows, n_features = data.shape
        if n_rows == 1:
            raise ValueError("X has only 1 sample, so nothing varies. Give more rows.")
        if self.n_components > n_features:
            raise ValueError(
                f"n_components={self.n_components} is more than X has columns "
                f"(n_features={n_features}). Ask for fewer components."
            )
        return data, *encode_labels(y, n_rows, None)

    def _record_columns(self, X: Any, checked: Any) -> None:
        """Notes the columns' names and means. It comes last, so a refused fit changes nothing."""
        validate_data(self, X if hasattr(X, "columns") else checked, skip_check_array=True)
        self.mean_ = checked.sum(axis=0, dtype=np.float64) / checked.shape[0]

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

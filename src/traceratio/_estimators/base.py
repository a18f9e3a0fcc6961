"""What every estimator shares: its fitted state, and the checks on the rows that it is given."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import naming_columns, resolve_chunks
from .._data.validation import as_data, is_dask
from .._linalg import Array


class EstimatorMixin:
    """Comes before scikit-learn's classes among the bases.

    A fit changes nothing until it has succeeded, and then calls `_replace_state`.
    """

    _fitted_names: ClassVar[tuple[str, ...]]
    """The attributes that a fit may set. Every fit sets the first."""

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted_names[0] in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _require_fitted(self) -> None:
        if self._fitted_names[0] not in self.__dict__:
            check_is_fitted(self)

    def _require_labels(self, y: Any) -> None:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")

    def _replace_state(self, **fitted: Any) -> Self:
        """Returns the estimator, with these attributes in place of all the fitted ones."""
        for name in self._fitted_names:
            self.__dict__.pop(name, None)
        self.__dict__.update(fitted)
        return self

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

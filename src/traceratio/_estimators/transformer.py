"""The scikit-learn methods that `ContrastivePCA` and `MarginalFisher` share."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import Result, fisher, trace_ratio
from .._data import naming_columns, resolve_chunks
from .._data.labels import encode_labels
from .._data.validation import as_data, is_dask
from .._linalg import Array
from .predict import projected
from .row_space import RowSpace

COUNT = [Interval(numbers.Integral, 1, None, closed="left")]
SHRINKAGE = [StrOptions({"auto"}), Interval(numbers.Real, 0, 1, closed="both"), None]


class LinearTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A projection onto `components_` that is learnt from labelled rows."""

    n_components: int
    orthonormal: bool
    components_: Array
    mean_: Array

    def transform(self, X: Any) -> Array:
        """Project onto the components: ``(X - mean_) @ components_.T``.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)
            The rows to project, with the columns that `fit` saw. Dask input is projected at once,
            block by block. After a Dask shuffle, persist the frame first, or the result's rows
            may come in another order than its other columns.

        Returns
        -------
        ndarray of shape (n, n_components)
        """
        check_is_fitted(self)
        project = partial(projected, vectors=self.components_.T, centre=self.mean_)
        if is_dask(X):
            from .._data.dask.blocks import compute
            from .._data.dask.rows import lazy_map

            X = resolve_chunks(X)
            self._check_columns(X, reset=False)
            return compute(lazy_map(project, X))[0]
        data = as_data(X)
        self._check_columns(X, reset=False)
        with naming_columns(X):
            return project(data)

    def _training_data(self, X: Any, y: Any) -> tuple[Any, Array, Array]:
        """Returns X as an array or a CSR matrix, the sorted classes, and each row's class code.

        It first checks the parameters and the data.
        """
        self._validate_params()
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        data, y = _in_memory(X, y)
        n_rows, n_features = data.shape
        if n_rows == 1:
            raise ValueError("X has only 1 sample, so nothing varies. Give more rows.")
        if self.n_components > n_features:
            raise ValueError(
                f"n_components={self.n_components} is more than X has columns "
                f"(n_features={n_features}). Ask for fewer components."
            )
        return data, *encode_labels(y, n_rows, None)

    def _solve(self, A: Any, B: Any, space: RowSpace) -> Result:
        """Returns the optimum of the trace ratio if `orthonormal`, and else of Fisher's problem."""
        solver = trace_ratio if self.orthonormal else fisher
        return solver(A, B, min(self.n_components, space.rank), orthogonal_to=space.null)

    def _store(self, X: Any, data: Any, space: RowSpace, result: Result, shrinkage: float) -> None:
        """Sets the fitted attributes that both transformers have, from a solve in `space`.

        X is the user's input and `data` its checked form. A fit calls this last, so that a refused
        one changes nothing.
        """
        self._check_columns(X if hasattr(X, "columns") else data, reset=True)
        _, scale = space.equivalent(shrinkage)
        vectors = result.vectors if self.orthonormal else result.vectors / np.sqrt(scale)
        self.components_ = space.components(vectors)
        self.ratio_ = float(result.eigenvalues.mean() if result.rho is None else result.rho) / scale
        self.mean_, self.shrinkage_ = space.mean, shrinkage

    def _check_columns(self, X: Any, reset: bool) -> None:
        """Records the number and the names of the columns, or checks X against the record."""
        if is_dask(X) and hasattr(X, "columns"):
            from dask.dataframe.utils import make_meta

            X = make_meta(X)  # an empty pandas frame with the same columns
        validate_data(self, X, reset=reset, skip_check_array=True)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags


def _in_memory(X: Any, y: Any) -> tuple[Any, Any]:
    """Returns X as an array or a CSR matrix, and the labels of its rows in the same order.

    Dask inputs are computed in one run, since two runs of a shuffle order their rows differently.
    """
    if not (is_dask(X) or is_dask(y)):
        return as_data(X), y
    from .._data.dask.blocks import gathered

    if not is_dask(X):
        return as_data(X), gathered(X, y, None)[1]
    blocks, y, _ = gathered(resolve_chunks(X), y, None, _boxed_block)
    is_sparse = any(map(scipy.sparse.issparse, blocks))
    return as_data(scipy.sparse.vstack(list(blocks)) if is_sparse else np.vstack(list(blocks))), y


def _boxed_block(X: Any) -> Array:
    """Returns an array whose one entry is the checked block, as NumPy cannot join sparse ones."""
    return np.fromiter([as_data(X)], object)

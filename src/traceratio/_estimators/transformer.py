"""The scikit-learn methods that `ContrastivePCA` and `MarginalFisher` share."""

from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin

from .._api.result import Result
from .._api.solvers import fisher, trace_ratio
from .._data import resolve_chunks
from .._data.labels import encode_labels
from .._data.validation import as_data, is_dask
from .._linalg import Array
from .._operators.shrinkage import check_shrinkage
from .._problem.options import check_count, check_flag
from .._runtime import threads
from .base import EstimatorMixin
from .predict import projected
from .row_space import RowSpace


class LinearTransformer(
    EstimatorMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator
):
    """A projection onto `components_` that is learnt from labelled rows."""

    _fitted_names = "components_", "mean_", "ratio_", "shrinkage_"

    n_components: int
    shrinkage: float | str | None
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
        self._require_fitted()
        scores = self._apply(partial(projected, vectors=self.components_.T, centre=self.mean_), X)
        if not is_dask(scores):
            return scores
        with threads.released():
            return scores.compute()

    def _training_data(self, X: Any, y: Any) -> tuple[Any, Array, Array]:
        """Returns X as an array or a CSR matrix, the sorted classes, and each row's class code.

        It first checks the parameters and the data.
        """
        check_count("n_components", self.n_components)
        check_shrinkage(None, self.shrinkage, ("auto",))
        check_flag("orthonormal", self.orthonormal)
        self._require_labels(y)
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

    def _store(self, X: Any, data: Any, space: RowSpace, result: Result, shrinkage: float) -> Self:
        """Sets the fitted attributes that both transformers have, from a solve in `space`.

        X is the user's input and `data` its checked form.
        """
        self._check_features(X if hasattr(X, "columns") else data, reset=True)
        _, scale = space.equivalent(shrinkage)
        V = space.components(result.vectors if self.orthonormal else result.vectors / scale**0.5)
        rho = float(result.eigenvalues.mean() if result.rho is None else result.rho) / scale
        return self._replace_state(
            components_=V, mean_=space.mean, ratio_=rho, shrinkage_=shrinkage
        )

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)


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

"""scikit-learn's `LinearDiscriminantAnalysis`: its checks, attributes and types."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import discriminant_analysis

from ... import _threads
from ..._data import ClassStatistics, Rows, naming_columns, settled
from ..._data.frames import column_dtypes
from ..._data.validation import as_priors
from ..._linalg import Array
from ..._public import Public
from ..classifier import LinearClassifierMixin
from ..predict import LinearModel, projected
from .deferred import deferred_names, made
from .solvers import Fitted, by_covariance, by_svd

_Inherited: Any = discriminant_analysis.LinearDiscriminantAnalysis
_FITTED = (
    "classes_", "priors_", "means_", "coef_", "intercept_", "covariance_", "xbar_", "scalings_",
    "explained_variance_ratio_", "_max_components", "_n_features_out", "_leading", "_deferred",
)  # fmt: skip


class LinearDiscriminantAnalysis(LinearClassifierMixin, _Inherited, metaclass=Public):
    """The model of scikit-learn 1.9's class of this name, found sooner.

    It also takes sparse matrices, memory maps and Dask arrays. For the best model without tuning,
    see `FisherLDA`.

    Parameters
    ----------
    solver : {"svd", "lsqr", "eigen"}, default "svd"
        Which of scikit-learn's three definitions to follow. "svd" takes no shrinkage, "lsqr" has
        no `transform`, and "eigen" needs a positive definite covariance.
    shrinkage : float in [0, 1], "auto" or None, default None
        Applied to each class's covariance. "auto" is Ledoit and Wolf's amount for that class.
    priors : array-like of shape (n_classes,), optional
        By default, each class's share of the rows.
    n_components : int, optional
        How many columns `transform` returns. It does not affect predictions.
    store_covariance : bool, default False
        Whether "svd" offers `covariance_`, as the other solvers always do.
    tol : float, default 1e-4
        "svd" drops directions whose singular value is no larger than this.
    covariance_estimator : estimator, optional
        Takes the place of `shrinkage`. scikit-learn's own fit then runs, on a dense X.

    Attributes
    ----------
    classes_, priors_, means_, coef_, intercept_, n_features_in_, feature_names_in_
        As in scikit-learn.
    covariance_, scalings_, explained_variance_ratio_, xbar_
        Likewise, for the solvers that have them. What takes p x p work is made when first read.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from traceratio import LinearDiscriminantAnalysis
    >>> X, y = load_iris(return_X_y=True)
    >>> LinearDiscriminantAnalysis().fit(X, y).score(X, y)
    0.98
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model. A call that is refused changes nothing.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)
        y : array-like of shape (n,)

        Returns
        -------
        self
        """
        self._validate_params()
        if self.covariance_estimator is not None:
            # Its fit on each class's rows is the cost, so there is nothing to gain.
            theirs = vars(_Inherited.fit(self._bare_copy(), X, y))
            self.__dict__.pop("feature_names_in_", None)
            return self._replace_state(theirs)
        if self.solver == "svd" and self.shrinkage is not None:
            raise NotImplementedError(
                "shrinkage not supported with 'svd' solver. Use solver='lsqr' or 'eigen'."
            )
        X = settled(X)
        with _threads.own_pool(), naming_columns(X):
            rows, classes = self._rows(X, y, None)
            classes = _checked_classes(rows, classes)
            fitted = self._fitted(rows, _dtype(X) == np.float32)
        self._check_features(X, reset=True)
        return self._replace_state(fitted | {"classes_": classes})

    def transform(self, X: Any) -> Any:
        """Project onto the leading columns of `scalings_`; for "svd", about `xbar_`.

        Like the other methods that take only X, it is lazy for a Dask array.
        """
        vectors, centre = self._projection()
        project = functools.partial(projected, vectors=vectors.astype(np.float64), centre=centre)
        return self._typed(project, X, vectors)

    def decision_function(self, X: Any) -> Any:
        """``X @ coef_.T + intercept_``, of shape (n, n_classes), or (n,) for two classes."""
        return self._typed(self._model().decisions, X, self.coef_)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class for each row of X, of shape (n, n_classes)."""
        return self._typed(self._model().probabilities, X, self.coef_)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, with the least normal number in place of zero."""
        probabilities = self.predict_proba(X)
        least = np.finfo(probabilities.dtype).smallest_normal
        return np.log(np.where(probabilities == 0, least, probabilities))

    def __getattr__(self, name: str) -> Any:
        state = self.__dict__
        if name not in deferred_names(state.get("_deferred", {})):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        with _threads.own_pool():
            found = made(name, state["_deferred"], state.get("_leading"), self._max_components)
        state.update(found | state)
        return state[name]

    def __sklearn_is_fitted__(self) -> bool:
        return "classes_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.covariance_estimator is None
        tags.array_api_support = False
        return tags

    def _fitted(self, rows: Rows, is_single: bool) -> Fitted:
        about, n_classes = rows.statistics(), rows.n_classes
        about.require_in_range()
        priors, most = _checked_priors(self.priors, about), min(n_classes - 1, rows.n_features)
        if (k := self.n_components or most) > most:
            raise ValueError(
                "n_components cannot be larger than min(n_features, n_classes - 1). "
                f"Here that is {most}."
            )
        if about.counts.min() == 1 and (self.solver != "svd" or self.store_covariance):
            message = "Only one sample available in a class, so its covariance is zero."
            warnings.warn(message, stacklevel=3)
        if self.solver == "svd":
            fitted = by_svd(rows, about, priors, k, self.tol, self.store_covariance)
        else:
            wanted = k if self.solver == "eigen" else None
            fitted = by_covariance(rows, about, priors, self.shrinkage, wanted)
        fitted |= {"priors_": priors, "means_": about.means}
        # What scikit-learn derives from `covariance_` is always in double precision.
        single = {"priors_", "means_"}
        if self.solver == "svd":
            single = fitted.keys() - {"covariance_", "_deferred"}
        if n_classes == 2:
            fitted |= {name: np.diff(fitted[name], axis=0) for name in ("coef_", "intercept_")}
            single |= {"coef_", "intercept_"}
        if is_single:
            fitted |= {name: fitted[name].astype(np.float32) for name in single}
        return fitted | {"_max_components": k, "_n_features_out": k}

    def _projection(self) -> tuple[Array, Array | None]:
        """The vectors and the centre of `transform`."""
        if self.solver == "lsqr":
            raise NotImplementedError(
                "transform not implemented for 'lsqr' solver. Fit with solver='svd' or 'eigen'."
            )
        self._require_fitted()
        vectors = self.scalings_ if "scalings_" in self.__dict__ else self._leading
        centre = np.asarray(self.xbar_, np.float64) if self.solver == "svd" else None
        return np.asarray(vectors)[:, : self._max_components], centre

    def _model(self) -> LinearModel:
        self._require_fitted()
        return _Model(np.asarray(self.coef_, np.float64), np.asarray(self.intercept_, np.float64))

    def _typed(self, function: Callable[[Any], Array], X: Any, weights: Any) -> Any:
        """In the type of X @ weights."""
        result = self._apply(function, X)
        is_single = np.asarray(weights).dtype == np.float32 and np.can_cast(_dtype(X), np.float32)
        return result.astype(np.float32) if is_single else result

    def _bare_copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update({key: v for key, v in vars(self).items() if key not in _FITTED})
        return twin

    def _replace_state(self, fitted: Fitted) -> Self:
        for name in _FITTED:
            self.__dict__.pop(name, None)
        self.__dict__.update(fitted)
        return self


class _Model(LinearModel):
    def probabilities(self, X: Any) -> Array:
        """Of two classes, the first gets what the second leaves, as in scikit-learn."""
        probabilities = super().probabilities(X)
        if len(self.coef) == 1:
            probabilities[:, 0] = 1 - probabilities[:, 1]
        return probabilities

    def labels(self, X: Any, classes: Array) -> Array:
        # A lone class is on both sides of its one score.
        return super().labels(X, classes.repeat(2) if len(classes) == 1 else classes)


def _dtype(X: Any) -> np.dtype[Any]:
    dtypes = {X.dtype} if isinstance(X, np.ndarray) else set(column_dtypes(X))
    is_real = dtypes and all(dtype.kind in "biuf" for dtype in dtypes)
    return np.result_type(*dtypes) if is_real else np.dtype(np.float64)


def _checked_classes(rows: Rows, classes: Array) -> Array:
    if rows.storage.n_rows == len(classes):
        raise ValueError(
            "The number of samples must be more than the number of classes. "
            "Here every class has 1 sample."
        )
    return np.array(classes.tolist()) if isinstance(classes[0], str) else classes


def _checked_priors(given: Any, about: ClassStatistics) -> Array:
    if given is None:
        return about.counts / about.total_weight
    priors = as_priors(given)
    if (priors < 0).any():
        raise ValueError(f"priors must be non-negative, not {given}.")
    if priors.shape != about.counts.shape or not 0 < priors.sum() < np.inf:
        raise ValueError(
            f"priors needs a finite number for each of the {len(about.counts)} classes, "
            f"not all zero, but it is {given}."
        )
    if abs(priors.sum() - 1) > 1e-5:
        warnings.warn("The priors do not sum to 1. They are divided by their sum.", stacklevel=4)
        priors /= priors.sum()
    return priors

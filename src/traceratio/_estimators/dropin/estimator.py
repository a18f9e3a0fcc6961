"""The estimator itself, with scikit-learn's checks, attributes and output types."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import discriminant_analysis

from ..._data import Rows, naming_columns, resolve_chunks
from ..._data.frames import column_dtypes
from ..._data.labels import warn_if_mostly_distinct
from ..._data.validation import is_dask
from ..._fitting.priors import class_priors
from ..._linalg import Array
from ..._runtime import threads
from ..._runtime.warn import warn_user
from ..classifier import LinearClassifierMixin
from ..predict import best_codes, projected, softmax
from .deferred import deferred_attributes, deferred_names
from .solvers import Fitted, by_covariance, by_svd

_Inherited: Any = discriminant_analysis.LinearDiscriminantAnalysis


class LinearDiscriminantAnalysis(LinearClassifierMixin, _Inherited):
    """A faster replacement for scikit-learn's linear discriminant analysis.

    It models each class as a Gaussian with its own mean and a shared covariance. The parameters,
    attributes and results are those of scikit-learn 1.9's class of this name. It also takes sparse
    matrices, memory maps and Dask arrays. For a model that tunes itself, see `FisherLDA`.

    Parameters
    ----------
    solver : {"svd", "lsqr", "eigen"}, default "svd"
        Which of scikit-learn's three models to compute. "svd" copes with dependent columns, but
        takes no shrinkage. "lsqr" takes shrinkage, but has no `transform`. "eigen" has both, but
        needs a covariance that is positive definite.
    shrinkage : float in [0, 1], "auto" or None, default None
        How far each class's covariance is moved toward a diagonal matrix, which helps when there
        are few rows for the number of columns. None and 0 leave it alone, and 1 replaces it.
        "auto" estimates the best value for each class by Ledoit and Wolf's formula.
    priors : array-like of shape (n_classes,), optional
        The probability of each class before a row is seen, in the order of the sorted labels.
        By default, each class's share of the training rows.
    n_components : int, optional
        How many columns `transform` returns, at most ``min(n_classes - 1, n_features)``, which
        is the default. It does not affect predictions.
    store_covariance : bool, default False
        Whether "svd" offers `covariance_`, as the other solvers always do.
    tol : float, default 1e-4
        "svd" ignores directions in which the standardised rows have a standard deviation within
        the classes of at most this. The other solvers do not use it.
    covariance_estimator : estimator, optional
        An estimator from `sklearn.covariance` to use on each class in place of `shrinkage`.
        scikit-learn's own `fit` then runs, at its own speed, and X must be dense.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    priors_ : ndarray of shape (n_classes,)
        The priors that were used, which sum to one.
    means_ : ndarray of shape (n_classes, n_features)
        The mean of each class.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        The weights of `decision_function`.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The offsets of `decision_function`.
    covariance_ : ndarray of shape (n_features, n_features)
        The shared covariance, after shrinkage. "svd" has it only with `store_covariance`. For
        wide data it is computed when first read.
    scalings_ : ndarray of shape (n_features, n_directions)
        The discriminant directions as columns, best first. "lsqr" does not have it. "eigen" has
        one for each feature, and with over 100 features computes them when first read.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        Each component's share of the variance between the classes. "lsqr" does not have it.
    xbar_ : ndarray of shape (n_features,)
        The mean of `means_`, weighted by the priors. Only "svd" has it.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns, if X was a frame whose names are all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from traceratio import LinearDiscriminantAnalysis
    >>> X, y = load_iris(return_X_y=True)
    >>> LinearDiscriminantAnalysis().fit(X, y).score(X, y)
    0.98
    """

    __module__ = "traceratio"

    _fitted_names = (
        "classes_", "priors_", "means_", "coef_", "intercept_", "covariance_", "xbar_",
        "scalings_", "explained_variance_ratio_", "_max_components", "_n_features_out", "_leading",
        "_deferred",
    )  # fmt: skip

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model. A call that is refused changes nothing.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The training rows.
        y : array-like of shape (n_samples,)
            The class of each row.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._validate_params()
        if self.covariance_estimator is not None:
            # Its fit on each class's rows is the cost, so there is nothing to gain.
            theirs = vars(_Inherited.fit(copy.copy(self)._replace_state(), X, y))
            self.__dict__.pop("feature_names_in_", None)
            return self._replace_state(**theirs)
        if self.solver == "svd" and self.shrinkage is not None:
            raise NotImplementedError(
                "shrinkage not supported with 'svd' solver. Use solver='lsqr' or 'eigen'."
            )
        X = resolve_chunks(X)
        with threads.own_pool(), naming_columns(X):
            rows, classes = self._rows(X, y, None)
            classes = _checked_classes(rows, classes)
            warn_if_mostly_distinct(len(classes), rows.storage.n_rows)
            fitted = self._fitted(rows, _dtype(X) == np.float32)
        self._check_features(X, reset=True)
        return self._replace_state(classes_=classes, **fitted)

    def transform(self, X: Any) -> Any:
        """Project rows onto the leading columns of `scalings_`; for "svd", about `xbar_`.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to project. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_components)
            "svd" returns fewer columns if the class means differ in fewer directions.
        """
        vectors, centre = self._projection()
        project = functools.partial(projected, vectors=vectors.astype(np.float64), centre=centre)
        return _typed(self._apply(project, X), X, vectors)

    # These three inherit their documentation.
    def decision_function(self, X: Any) -> Any:
        return _typed(super().decision_function(X), X, self.coef_)

    def predict(self, X: Any) -> Any:
        model = self._model()
        # A lone class is on both sides of its one score.
        classes = self.classes_.repeat(2) if len(self.classes_) == 1 else self.classes_
        if self._overrides_scores():
            return _from_scores(
                lambda scores: classes[best_codes(scores)], self.decision_function(X)
            )
        return self._apply(functools.partial(model.labels, classes=classes), X)

    def predict_proba(self, X: Any) -> Any:
        # Our own scores are taken before they are rounded to the type of X.
        scores = (
            self.decision_function(X) if self._overrides_scores() else super().decision_function(X)
        )
        probabilities = _from_scores(functools.partial(_probabilities, len(self.classes_)), scores)
        return _typed(probabilities, X, self.coef_)

    def predict_log_proba(self, X: Any) -> Any:
        """Estimate the logarithm of each class's probability.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to classify. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_classes)
            The logarithm of `predict_proba`, with the least normal number in place of zero.
        """
        probabilities = self.predict_proba(X)
        least = np.finfo(probabilities.dtype).smallest_normal
        return np.log(probabilities + (probabilities == 0) * least)

    def __getattr__(self, name: str) -> Any:
        """Returns a deferred attribute, which it computes and stores on first use."""
        state = self.__dict__
        if name not in deferred_names(state.get("_deferred", {})):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        with threads.own_pool():
            found = deferred_attributes(
                name, state["_deferred"], state.get("_leading"), self._max_components
            )
        state.update(found | state)
        return state[name]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.covariance_estimator is None
        tags.array_api_support = False
        return tags

    def _fitted(self, rows: Rows, is_single: bool) -> Fitted:
        """Returns the fitted attributes, in the types that scikit-learn gives them."""
        statistics, n_classes = rows.statistics(), rows.n_classes
        statistics.require_in_range()
        priors = class_priors(self.priors, statistics.weights)
        most = min(n_classes - 1, rows.n_features)
        if (k := self.n_components or most) > most:
            raise ValueError(
                "n_components cannot be larger than min(n_features, n_classes - 1). "
                f"Here that is {most}."
            )
        if statistics.counts.min() == 1 and (self.solver != "svd" or self.store_covariance):
            warn_user("Only one sample available in a class, so its covariance is zero.")
        if self.solver == "svd":
            fitted = by_svd(rows, statistics, priors, k, self.tol, self.store_covariance)
        else:
            wanted = k if self.solver == "eigen" else None
            fitted = by_covariance(rows, statistics, priors, self.shrinkage, wanted)
        fitted |= {"priors_": priors, "means_": statistics.means}
        # What scikit-learn derives from `covariance_` is always in double precision.
        single = {"priors_", "means_"}
        if self.solver == "svd":
            single = fitted.keys() - {"covariance_", "_deferred"}
        if n_classes == 2:
            fitted |= {name: np.diff(fitted[name], axis=0) for name in ("coef_", "intercept_")}
            single |= {"coef_", "intercept_"}
        if is_single:
            fitted |= {name: fitted[name].astype(np.float32) for name in single}
        width = min(k, fitted["scalings_"].shape[1]) if self.solver == "svd" else k
        return fitted | {"_max_components": k, "_n_features_out": width}

    def _projection(self) -> tuple[Array, Array | None]:
        """Returns the vectors of `transform`, and the point that it maps to zero."""
        if self.solver == "lsqr":
            raise NotImplementedError(
                "transform not implemented for 'lsqr' solver. Fit with solver='svd' or 'eigen'."
            )
        self._require_fitted()
        vectors = self.scalings_ if "scalings_" in self.__dict__ else self._leading
        centre = np.asarray(self.xbar_, np.float64) if self.solver == "svd" else None
        return np.asarray(vectors)[:, : self._max_components], centre

    def _overrides_scores(self) -> bool:
        """Tells whether a subclass has its own `decision_function`, which predictions follow."""
        method = getattr(self.decision_function, "__func__", None)
        return method is not LinearDiscriminantAnalysis.decision_function


def _from_scores(function: Callable[[Array], Array], scores: Any) -> Any:
    """Returns a function of the scores as a table, which is lazy if they are in Dask."""
    scores = scores if is_dask(scores) else np.asarray(scores)
    table = scores[:, None] if scores.ndim == 1 else scores
    if not is_dask(table):
        return function(table)
    from ..._data.dask.rows import lazy_map

    return lazy_map(function, table)


def _probabilities(n_classes: int, scores: Array) -> Array:
    """Returns the softmax. As in scikit-learn, the first of two classes gets what is left."""
    if n_classes == 1:
        return np.ones_like(scores)
    probabilities = softmax(1.0 * scores)  # a copy, as a subclass may keep its scores
    if n_classes == 2:
        probabilities[:, 0] = 1 - probabilities[:, 1]
    return probabilities


def _typed(result: Any, X: Any, weights: Any) -> Any:
    """Returns the result, rounded to float32 if X @ weights would be in float32."""
    is_single = np.asarray(weights).dtype == np.float32 and np.can_cast(_dtype(X), np.float32)
    return result.astype(np.float32) if is_single else result


def _dtype(X: Any) -> np.dtype[Any]:
    """Returns the type that X's columns have in common."""
    dtypes = {X.dtype} if isinstance(X, np.ndarray) else set(column_dtypes(X))
    is_real = dtypes and all(dtype.kind in "biuf" for dtype in dtypes)
    return np.result_type(*dtypes) if is_real else np.dtype(np.float64)


def _checked_classes(rows: Rows, classes: Array) -> Array:
    """Returns `classes_` in scikit-learn's type. Refuses data with only one row in each class."""
    if rows.storage.n_rows == len(classes):
        raise ValueError(
            "The number of samples must be more than the number of classes. "
            "Here every class has 1 sample."
        )
    return np.array(classes.tolist()) if isinstance(classes[0], str) else classes

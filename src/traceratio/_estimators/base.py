"""The scikit-learn methods that both estimators share."""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import DataConversionWarning, NotFittedError
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _threads
from .._data import Rows, header, in_memory, labelled_rows, settled
from .._data.inputs import as_data, is_dask
from .._data.labels import require_classes
from .._operators.regularisation import check_amounts
from .._operators.within import Precompute, WithinCore, check_precompute
from .._solvers.options import Options, check_count
from .._typing import Array
from .fitting import FITTED, check_request, fitted_attributes
from .rule import Rule
from .running import Running, as_core, as_running, merged
from .training import Request

# Up to this many features, `fit` keeps a formed S_W so that `partial_fit` can carry on from it.
_KEPT_FEATURES = 1024


class Discriminant(
    ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, BaseEstimator
):
    _pencil: ClassVar[bool]

    def __init__(
        self,
        n_components: int | None = None,
        *,
        shrinkage: float | str | None = "auto",
        alpha: float | None = None,
        priors: Any = None,
        method: str = "auto",
        precompute: Precompute = "auto",
        rtol: float | None = None,
        atol: float = 0.0,
        max_iter: int | None = None,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.alpha = alpha
        self.priors = priors
        self.method = method
        self.precompute = precompute
        self.rtol = rtol
        self.atol = atol
        self.max_iter = max_iter
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the components and the classification rule.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)
        y : array-like of shape (n,)
        sample_weight : array-like of shape (n,), optional
            A row of weight w counts as w rows.

        Returns
        -------
        self
        """
        request, X = self._request(), settled(X)
        with _threads.own_pool():
            rows, classes = self._rows(X, y, sample_weight)
            require_classes(classes)
            core = WithinCore.of(rows, self.precompute)
            fitted = fitted_attributes(core, request)
        if core.is_formed and core.size <= _KEPT_FEATURES:
            fitted["_after_fit"] = as_running(classes, core)
        self._check_features(X, reset=True)
        return self._replace_state(classes_=classes, **fitted)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Take in a batch of rows. The components are found when they are next needed.

        The estimator keeps S_W, a p x p matrix. A batch that is refused changes nothing. As the
        rows are gone when it solves, shrinkage "auto" and "cv" assume Gaussian classes.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        classes : array-like, optional
            All the labels there may be. Without it, classes join as they appear.

        Returns
        -------
        self
        """
        request, X = self._request(), settled(X)
        if not self.precompute:
            raise ValueError(
                "partial_fit keeps a p x p matrix, which precompute=False forbids. "
                "Use precompute='auto', or fit on a memory map or a Dask array."
            )
        state = self.__dict__
        old: Running | None = state.get("_running") or state.get("_after_fit")
        if "classes_" in state:
            self._check_features(X, reset=False)
        with _threads.own_pool():
            rows, found = self._rows(X, y, sample_weight)
            running = merged(old, as_running(found, WithinCore.of(rows, True)), classes)
        n_classes = None if classes is None else len(running["classes"])
        check_request(request, rows.n_features, n_classes)
        # The solve comes later, but must not see parameters that are set in between.
        running["parameters"] = self.get_params()
        if old is None:
            if "classes_" in state:
                warnings.warn(
                    "The earlier fit did not keep S_W, so partial_fit starts anew from this batch. "
                    "To train in steps, use partial_fit from the first batch on.",
                    stacklevel=2,
                )
            self._check_features(X, reset=True)
        return self._replace_state(classes_=running["classes"], _running=running)

    def transform(self, X: Any) -> Any:
        """Project onto the components: ``(X - xbar_) @ components_.T``.

        Like the other methods that take only X, it is lazy for a Dask array.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n, p)

        Returns
        -------
        array of shape (n, n_components)
        """
        return self._apply(Rule.transform, X)

    def predict(self, X: Any) -> Any:
        """The most probable class of each row of X, judged within the components."""
        check_is_fitted(self)
        return self._apply(functools.partial(Rule.labels, classes=self.classes_), X)

    def decision_function(self, X: Any) -> Any:
        """``X @ coef_.T + intercept_``, of shape (n, n_classes), or (n,) for two classes."""
        return self._apply(Rule.decisions, X)

    def predict_proba(self, X: Any) -> Any:
        """The probability of each class for each row of X, of shape (n, n_classes)."""
        return self._apply(Rule.probabilities, X)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, without underflow."""
        return self._apply(Rule.log_probabilities, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows of X, by weight, for which `predict` gives the label in y."""
        predicted, y, sample_weight = in_memory(self.predict(X), y, sample_weight)
        return accuracy_score(y, predicted, sample_weight=sample_weight)

    def __getattr__(self, name: str) -> Any:
        state = self.__dict__
        if name in FITTED and "_running" in state and "components_" not in state:
            state.update(self._solved(state["_running"]))
            return getattr(self, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format=1)
        state.pop("_after_fit", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "_format"})

    def __sklearn_is_fitted__(self) -> bool:
        return "classes_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _request(self) -> Request:
        if self.n_components is not None:
            check_count("n_components", self.n_components)
        check_amounts(self.alpha, None, ())
        check_amounts(None, self.shrinkage, ("auto", "cv"))
        check_precompute(self.precompute)
        options = Options(
            self.method,
            self.rtol,
            self.atol,
            max_iter=self.max_iter,
            progress=self.progress,
            seed=self.random_state,
        )
        return Request(
            self._pencil, self.n_components, self.shrinkage, self.alpha, self.priors, options
        )

    def _solved(self, running: Running) -> dict[str, Any]:
        if (running["statistics"]["counts"] > 0).sum() < 2:
            raise NotFittedError("partial_fit has seen only one class so far; it needs two.")
        request = copy.copy(self).set_params(**running.get("parameters", {}))._request()
        try:
            with _threads.own_pool():
                return fitted_attributes(as_core(running), request)
        except ValueError as error:
            # Also an AttributeError, so that hasattr and a notebook's display still work.
            raise NotFittedError(f"The batches so far cannot be fitted. {error}") from error

    def _rows(self, X: Any, y: Any, sample_weight: Any) -> tuple[Rows, Array]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        rows, classes = labelled_rows(X, y, sample_weight)
        if any(isinstance(label, float) and label % 1 for label in classes.tolist()):
            raise ValueError(
                "Unknown label type: y looks continuous. Classification needs discrete labels."
            )
        if len(getattr(y, "shape", ())) == 2:
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warnings.warn(message, DataConversionWarning, stacklevel=3)
        return rows, classes

    def _check_features(self, X: Any, reset: bool) -> None:
        validate_data(self, header(X), reset=reset, skip_check_array=True)

    def _replace_state(self, **state: Any) -> Self:
        for name in (*FITTED, "_running", "_after_fit"):
            self.__dict__.pop(name, None)
        self.__dict__.update(state)
        return self

    def _apply(self, method: Callable[..., Array], X: Any) -> Any:
        check_is_fitted(self)
        rule = Rule(self.components_.T, self.xbar_, self._slopes, self._offsets)
        if is_dask(X):
            from .._data.distributed import lazy_map

            X = settled(X)
            self._check_features(X, reset=False)
            return lazy_map(functools.partial(method, rule), X)
        data = as_data(X)
        self._check_features(X, reset=False)
        return method(rule, data)

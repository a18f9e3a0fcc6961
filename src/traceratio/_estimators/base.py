"""The scikit-learn methods that both estimators share."""

import copy
import functools
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import NotFittedError

from .. import _threads
from .._data import naming_columns, settled
from .._data.labels import require_classes
from .._operators.within import Precompute, WithinScatter
from .._solvers.problem import Options
from .classifier import LinearClassifierMixin
from .fitting import FITTED, fitted_attributes
from .predict import LinearModel, projected
from .request import Request
from .rule import Rule
from .running import Running, as_core, kept_by_fit, merged
from .stored import FORMAT, chooser_for, upgraded


@dataclass(eq=False, repr=False)
class Discriminant(
    LinearClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    ClassifierMixin,
    TransformerMixin,
    BaseEstimator,
):
    _pencil: ClassVar[bool]

    n_components: int | None = None
    _: KW_ONLY
    shrinkage: float | str | None = "auto"
    alpha: float | None = None
    priors: Any = None
    method: str = "auto"
    precompute: Precompute = "auto"
    rtol: float | None = None
    atol: float = 0.0
    max_iter: int | None = None
    progress: bool = False
    random_state: Any = None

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
        with _threads.own_pool(), naming_columns(X):
            rows, classes = self._rows(X, y, sample_weight)
            require_classes(classes)
            core = WithinScatter.of(rows, self.precompute)
            fitted = fitted_attributes(core, request)
            fitted["_after_fit"] = kept_by_fit(classes, core)
        self._check_features(X, reset=True)
        return self._replace_state(classes_=classes, **fitted)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Take in a batch of rows. The components are found when they are next needed.

        The estimator keeps S_W, a p x p matrix. A batch that is refused changes nothing. As the
        rows are gone when it solves, shrinkage "auto" is the formula alone, "cv" assumes Gaussian
        classes, and the probabilities are not calibrated.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.
        classes : array-like, optional
            All the labels there may be, in this batch and later ones. If it has never been given,
            classes join as they appear.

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
        with _threads.own_pool(), naming_columns(X):
            rows, found = self._rows(X, y, sample_weight)
            running = merged(old, found, WithinScatter.of(rows, True), classes)
        n_classes = len(running["classes"]) if running["is_closed"] else None
        request.check_early(n_classes, rows.n_features)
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
        self._require_fitted()
        project = functools.partial(projected, vectors=self.components_.T, centre=self.xbar_)
        return self._apply(project, X)

    def __getattr__(self, name: str) -> Any:
        state = self.__dict__
        if name in FITTED and "_running" in state and "components_" not in state:
            state.update(self._solved(state["_running"]) | state)
            return getattr(self, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format=FORMAT)
        state.pop("_after_fit", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(state))

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps all that `partial_fit` needs."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "classes_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _model(self) -> LinearModel:
        self._require_fitted()
        rule = Rule(self.components_.T, self.xbar_, self._slopes, self._offsets)
        return LinearModel(np.asarray(self.coef_), np.asarray(self.intercept_), rule)

    def _request(self) -> Request:
        options = Options(
            self.method, self.rtol, self.atol, max_iter=self.max_iter, progress=self.progress,
            seed=self.random_state,
        )  # fmt: skip
        return Request(
            self._pencil, self.n_components, self.shrinkage, self.alpha, self.priors,
            self.precompute, options,
        )  # fmt: skip

    def _solved(self, running: Running) -> dict[str, Any]:
        if (running["statistics"]["counts"] > 0).sum() < 2:
            raise NotFittedError("partial_fit has seen only one class so far; it needs two.")
        request = copy.copy(self).set_params(**running.get("parameters", {}))._request()
        try:
            with _threads.own_pool():
                return fitted_attributes(as_core(running), request, chooser_for(running))
        except ValueError as error:
            # Also an AttributeError, so that hasattr and a notebook's display still work.
            raise NotFittedError(f"The batches so far cannot be fitted. {error}") from error

    def _replace_state(self, **state: Any) -> Self:
        for name in (*FITTED, "_running", "_after_fit"):
            self.__dict__.pop(name, None)
        self.__dict__.update(state)
        return self

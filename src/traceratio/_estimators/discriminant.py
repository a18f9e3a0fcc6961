"""The scikit-learn methods that both estimators share."""

import copy
import functools
import inspect
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import NotFittedError

from .._compat.estimators import FORMAT, format_1_choice, upgraded
from .._data import naming_columns, resolve_chunks
from .._data.labels import require_classes, warn_if_mostly_distinct
from .._data.sparse import SparseRows
from .._fitting.fit import FITTED, fitted_attributes, with_empty_columns
from .._fitting.incremental import Running, as_scatter, kept_by_fit, merged
from .._fitting.rule import Rule
from .._fitting.selection.search import Selection
from .._fitting.selection.splits import users_splits
from .._fitting.settings import Settings
from .._fitting.target import Targets
from .._linalg import Array
from .._operators.within import Precompute, WithinScatter
from .._problem.options import METHODS, Options
from .._problem.problem import Criterion
from .._runtime import threads
from .._runtime.resources import SMALL_GRAM, require_memory
from .._runtime.warn import warn_user
from .classifier import LinearClassifierMixin
from .predict import LinearModel, projected


@dataclass(eq=False, repr=False)
class Discriminant(
    LinearClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    ClassifierMixin,
    TransformerMixin,
    BaseEstimator,
):
    """The base of `FisherLDA` and `TraceRatioLDA`, which differ only in `_criterion`."""

    _criterion: ClassVar[Criterion]
    _fitted_names = "classes_", *FITTED, "_running", "_after_fit"
    # Groups that a search or a pipeline routes reach `fit` without being asked for.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    # So do weights from scikit-learn 1.10 on. This is all that its `AutoRequestMixin` holds.
    _auto_request_sample_weight: ClassVar[bool] = True

    n_components: int | None = None
    _: KW_ONLY
    shrinkage: float | str | None = "auto"
    shrinkage_target: str | None = None
    alpha: float | None = None
    cv: Any = None
    priors: Any = None
    method: str = "auto"
    precompute: Precompute = "auto"
    rtol: float | None = None
    atol: float = 0.0
    max_iter: int | None = None
    progress: bool = False
    random_state: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Find the components and the classification rule.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The training rows. They are not changed.
        y : array-like of shape (n_samples,)
            Their labels, of any type that can be sorted.
        sample_weight : array-like of shape (n_samples,), optional
            A row of weight w counts as w rows. A class whose rows all have weight zero stays in
            `classes_`, with probability zero.
        groups : array-like of shape (n_samples,), optional
            A label for each row's subject, recording or other source. When rows are held out to
            choose the shrinkage and calibrate the probabilities, a group is held out as a whole.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings, X, splits = self._settings(), resolve_chunks(X), None
        with threads.own_pool(), naming_columns(X):
            rows, classes = self._rows(X, y, sample_weight, sample_weight is not None)
            n_features, used = rows.n_features, None
            warn_if_mostly_distinct(len(classes), rows.storage.n_rows)
            if isinstance(rows, SparseRows) and n_features > SMALL_GRAM:
                rows, used = rows.without_empty_columns()
                _require_room_for_classes(rows, settings.n_components)
            everything = WithinScatter.of(rows, self.precompute)
            within, has_rows = _among_present_classes(everything)
            require_classes(classes[has_rows])
            if settings.search and (self.cv is not None or groups is not None):
                splits = users_splits(self.cv, X, rows, classes, groups, settings.options.rng)
            keeps = n_features <= SMALL_GRAM  # what `partial_fit` needs to carry on
            targets = Targets(within, n_features, keeps_moments=keeps)
            fitted = fitted_attributes(within, has_rows, targets, settings, splits)
            if used is not None and len(used) < n_features:
                fitted = with_empty_columns(fitted, used, n_features)
            kept = kept_by_fit(classes, has_rows, within, targets.moments) if keeps else None
        self._check_features(X, reset=True)
        return self._replace_state(classes_=classes, _after_fit=kept, **fitted)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Take in a batch of rows. The components are found when they are next needed.

        The estimator keeps the within-class scatter, a matrix of n_features x n_features. A batch
        that is refused changes nothing. The rows are gone when it solves, so none can be held out:
        shrinkage "auto" is the estimate alone, "cv" scores rows drawn from Gaussian classes, and
        the probabilities are not calibrated. It warns if that undoes the calibration of a `fit`.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows of this batch.
        y : array-like of shape (n_samples,)
            Their labels.
        classes : array-like, optional
            All the labels there may be, in this batch and later ones. If it has never been given,
            classes join as they appear.
        sample_weight : array-like of shape (n_samples,), optional
            A row of weight w counts as w rows.

        Returns
        -------
        self
            The estimator, which now also holds this batch.
        """
        settings, X = self._settings(), resolve_chunks(X)
        if not self.precompute:
            raise ValueError(
                "partial_fit keeps a p x p matrix, which precompute=False forbids. "
                "Use precompute='auto', or fit on a memory map or a Dask array."
            )
        state = self.__dict__
        old: Running | None = state.get("_running") or state.get("_after_fit")
        if "classes_" in state:
            self._check_features(X, reset=False)
        with threads.own_pool(), naming_columns(X):
            # Rows of weight zero may have labels outside the declared classes.
            is_open = classes is None and not (old and old.get("is_closed"))
            rows, found = self._rows(X, y, sample_weight, is_open and sample_weight is not None)
            running = merged(old, found, WithinScatter.of(rows, True), classes)
        n_classes = len(running["classes"]) if running["is_closed"] else None
        settings.check_early(n_classes, rows.n_features)
        # The solve comes later, but must not see parameters that are set in between.
        running["parameters"] = self.get_params() | {"priors": copy.deepcopy(self.priors)}
        if old is None:
            if "classes_" in state:
                warn_user(
                    "The earlier fit did not keep S_W, so partial_fit starts anew from this batch. "
                    "To train in steps, use partial_fit from the first batch on."
                )
            self._check_features(X, reset=True)
        elif "cv_log_losses_" in state:
            warn_user(
                "partial_fit cannot hold rows out, so it drops the shrinkage and the calibration "
                "that fit chose on them, and the probabilities may become far too sure. To keep "
                "both, call fit on all the rows."
            )
        return self._replace_state(classes_=running["classes"], _running=running)

    def transform(self, X: Any) -> Any:
        """Project rows onto the components: ``(X - xbar_) @ components_.T``.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask array of shape (n_samples, n_features)
            The rows to project. For Dask input the result is a lazy Dask array.

        Returns
        -------
        array of shape (n_samples, n_components)
            Each row's coordinates.
        """
        self._require_fitted()
        project = functools.partial(projected, vectors=self.components_.T, centre=self.xbar_)
        return self._apply(project, X)

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn which metadata, such as `groups`, to route to each method.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            By default `fit` asks for `groups`, unless a subclass's `fit` cannot take them.
        """
        request, parameters = super().get_metadata_routing(), inspect.signature(self.fit).parameters
        if not any(p.name == "groups" or p.kind is p.VAR_KEYWORD for p in parameters.values()):
            request.fit.add_request(param="groups", alias=False)
        return request

    def __getattr__(self, name: str) -> Any:
        """Returns a fitted attribute that `partial_fit` put off, by solving for all of them."""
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
        """Returns a shallow copy. Unlike a pickle, it keeps all that `partial_fit` needs."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _model(self) -> LinearModel:
        """Returns the model of `coef_` and `intercept_`, with the rule that they came from."""
        self._require_fitted()
        rule = Rule(self.components_.T, self.xbar_, self._slopes, self._offsets)
        return LinearModel(np.asarray(self.coef_), np.asarray(self.intercept_), rule)

    def _settings(self) -> Settings:
        """Returns the checked parameters."""
        methods = tuple(
            m for m in METHODS if not (self._criterion == "fisher" and m == "krylov-schur")
        )
        if self.method not in methods:
            raise ValueError(f"method must be one of {methods}, not {self.method!r}.")
        options = Options(
            self.method, self.rtol, self.atol, max_iter=self.max_iter, progress=self.progress,
            seed=self.random_state,
        )  # fmt: skip
        settings = Settings(
            self._criterion, self.n_components, self.shrinkage, self.shrinkage_target, self.alpha,
            self.priors, self.precompute, options,
        )  # fmt: skip
        if self.alpha is not None:
            defaults = {field.name: field.default for field in fields(self)}
            for name in ("shrinkage", "shrinkage_target"):
                if (value := getattr(self, name)) not in (None, "identity", defaults[name]):
                    message = f"alpha replaces shrinkage, so {name}={value!r} is ignored."
                    warn_user(f"{message} Give only one of them.")
        return settings

    def _solved(self, running: Running) -> dict[str, Any]:
        """Returns the fitted attributes for the batches so far."""
        within, has_rows = _among_present_classes(as_scatter(running))
        if has_rows.sum() < 2:
            raise NotFittedError("partial_fit has seen only one class so far; it needs two.")
        warn_if_mostly_distinct(within.statistics.n_classes, within.statistics.n_rows)
        settings = copy.copy(self).set_params(**running.get("parameters", {}))._settings()
        targets = Targets(within, within.size, running.get("moments"))
        choose = format_1_choice if running.get("format") == 1 else Selection.choose
        try:
            with threads.own_pool():
                return fitted_attributes(within, has_rows, targets, settings, choose=choose)
        except ValueError as error:
            # Also an AttributeError, so that hasattr and a notebook's display still work.
            raise NotFittedError(f"The batches so far cannot be fitted. {error}") from error


def _require_room_for_classes(rows: SparseRows, n_components: int | None) -> None:
    """Refuses sparse rows whose fit cannot hold its dense arrays, which may be far larger than X.

    It counts the least that any route holds at once, for g classes and k components: 7g + 3k
    vectors of length p, and either a Gram matrix or an iteration's 2k further vectors.
    """
    n, p, g = rows.storage.n_rows, rows.n_features, int(np.count_nonzero(rows.class_sizes()[0]))
    k = min(n_components or g, g - 1, p)
    vector_entries, gram_entries, iteration_entries = (7 * g + 3 * k) * p, min(n, p) ** 2, 2 * k * p
    require_memory(
        8 * (vector_entries + min(gram_entries, iteration_entries)),
        f"A fit of {g:,} classes in {p:,} columns",
        "Check that y holds class labels. If so, merge rare classes or drop rare columns.",
    )


def _among_present_classes(within: WithinScatter) -> tuple[WithinScatter, Array]:
    """Returns the scatter without the classes that have no weight, and marks those that stay."""
    has_rows = within.statistics.counts > 0
    if has_rows.all():
        return within, has_rows
    rows = None if within.rows is None else within.rows.among_classes(has_rows)
    matrix = within.formed.matrix if within.is_explicit else None
    statistics = within.statistics.among_classes(has_rows)
    return WithinScatter(statistics, rows, within.may_form, matrix), has_rows

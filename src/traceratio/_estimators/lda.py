"""The two public estimators."""

from dataclasses import KW_ONLY, dataclass

from .._public import Public
from .base import Discriminant


@dataclass(eq=False, repr=False)
class FisherLDA(Discriminant, metaclass=Public):
    """Fisher's linear discriminant analysis, as a transformer and a classifier.

    It needs no tuning, and classifies within the components that it keeps. For exactly
    scikit-learn's model, use `LinearDiscriminantAnalysis`.

    Parameters
    ----------
    n_components : int, optional
        At most n_classes - 1, which is the default.
    shrinkage : "auto", "cv", float in [0, 1] or None
        A number s gives (1 - s) S_W + s tr(S_W) / p I, and "cv" picks it by held-out accuracy.
        "auto" shrinks toward the diagonal of S_W, so that the features' units do not matter. It
        takes Ledoit and Wolf's amount unless held-out rows show another to be clearly better.
        Both also calibrate the probabilities on those rows.
    alpha : float in [0, 1], optional
        The paper's regularisation, (1 - alpha) S_W + alpha I. It replaces `shrinkage`.
    priors : array-like of shape (n_classes,), optional
        Class probabilities for the rule; by default, the classes' shares of the training data.
    method, rtol, atol, max_iter, progress
        As for the solver, `fisher`.
    precompute : bool or "auto"
        As for `scatter`.
    random_state : int, Generator or RandomState, optional
        For start vectors and folds. By default a fixed seed, so that fits repeat exactly.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, p)
        Orthonormal in the regularised S_W.
    classes_, priors_ : ndarray of shape (n_classes,)
    means_ : ndarray of shape (n_classes, p)
    xbar_ : ndarray of shape (p,)
        The centre of `transform`: the mean of `means_`, weighted by `priors_`.
    coef_, intercept_ : ndarray of shape (n_classes, p) and (n_classes,)
        The model: every prediction follows them. With two classes, a single row.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        Each eigenvalue's share of the sum of all. Absent after a matrix-free fit if that would
        take over 128 components, and over twice `n_components`.
    shrinkage_ : float or None
        The amount used; None if `alpha` was given.
    shrinkage_target_ : {"diagonal", "identity"}
        What it shrinks toward. "cv" turns to the diagonal if the features' units call for that.
    cv_shrinkages_, cv_scores_, cv_log_losses_ : ndarray
        With "auto" or "cv": the amounts tried, their held-out accuracies and their log losses.
    result_ : Result
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of str
        If X had column names.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> tr.FisherLDA().fit(X, y).transform(X).shape
    (178, 2)
    """

    _pencil = True


@dataclass(eq=False, repr=False)
class TraceRatioLDA(Discriminant, metaclass=Public):
    """The orthonormal components that maximise the ratio of between to within-class variance.

    Parameters
    ----------
    n_components : int, optional
        Up to the number of directions in which the data vary; by default n_classes - 1.
    shrinkage : "cv", "auto", float in [0, 1] or None
        As for `FisherLDA`. The trace ratio's accuracy depends strongly on it, hence the default.
    alpha : float in [0, 1], optional
        The paper's regularisation, (1 - alpha) S_W + alpha I. It replaces `shrinkage`.
    priors : array-like of shape (n_classes,), optional
        Class probabilities for the rule; by default, the classes' shares of the training data.
    method, rtol, atol, max_iter, progress
        As for the solver, `trace_ratio`.
    precompute : bool or "auto"
        As for `scatter`.
    random_state : int, Generator or RandomState, optional
        For start vectors and folds. By default a fixed seed, so that fits repeat exactly.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, p)
        Orthonormal.
    classes_, priors_, means_, xbar_, coef_, intercept_, shrinkage_, shrinkage_target_
        As for `FisherLDA`.
    cv_shrinkages_, cv_scores_, cv_log_losses_, result_, n_iter_, n_features_in_, feature_names_in_
        As for `FisherLDA`.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> bool(tr.TraceRatioLDA(n_components=12).fit(X, y).score(X, y) > 0.9)
    True
    """

    _pencil = False

    _: KW_ONLY
    shrinkage: float | str | None = "cv"

"""The two public estimators."""

from dataclasses import KW_ONLY, dataclass

from .discriminant import Discriminant


@dataclass(eq=False, repr=False)
class FisherLDA(Discriminant):
    """Fisher's linear discriminant analysis, as a transformer and a classifier.

    It finds the directions, called components, along which the class means lie furthest apart
    relative to the spread within the classes. It then classifies within those components. It needs
    no tuning. For exactly scikit-learn's model, use `LinearDiscriminantAnalysis`.

    Parameters
    ----------
    n_components : int, optional
        How many components to keep, both for `transform` and for predictions. The default is also
        the most there can be: the number of classes less one, or of features if that is smaller.
    shrinkage : "auto", "cv", float in [0, 1] or None, default "auto"
        A number s replaces the within-class covariance S_W by (1 - s) S_W + s T, where T is the
        `shrinkage_target`. None is the same as 0. "auto" takes Ledoit and Wolf's estimate of s,
        unless held-out rows show another value to be clearly better. "cv" takes the value with the
        best held-out accuracy. Both also use those rows to calibrate the probabilities.
    shrinkage_target : {"identity", "diagonal", "kurtosis"}, optional
        The diagonal matrix T. "identity" gives every feature the mean variance. "diagonal" gives
        each its own, so that units do not matter. "kurtosis" does too, but shrinks rare and
        heavy-tailed features more. By default "auto" uses "kurtosis", a number uses "identity",
        and "cv" uses "identity" unless the features' units make another clearly better.
    alpha : float in [0, 1], optional
        The paper's regularisation, (1 - alpha) S_W + alpha I, in place of `shrinkage`.
    cv : int, cross-validation splitter or iterable of (train, test) indices, optional
        The folds on which "auto" and "cv" hold rows out, as in scikit-learn. By default rows are
        left out one at a time, or in stratified fifths where that is too slow. If `fit` is given
        `groups`, the default and an integer both mean folds of whole groups.
    priors : "uniform" or array-like of shape (n_classes,), optional
        How probable each class is before a row is seen, in the order of `classes_`. By default,
        its share of the training data; "uniform" makes them equal. They affect predictions and
        `xbar_`, not the components.
    method : {"auto", "accelerated", "dense", "subspace"}, default "auto"
        The solver. "auto" takes the fastest. "subspace" is Algorithm 3 of the paper.
    precompute : bool or "auto", default "auto"
        Whether to form S_W, a matrix of n_features x n_features. "auto" forms it if that is faster
        and it fits in memory.
    rtol : float, optional
        The solver stops once its residual is this small relative to the solution. By default 1e-8.
    atol : float, default 0
        It also stops once the residual is this small.
    max_iter : int, optional
        The most iterations that the solver may take before it warns and returns its best iterate.
    progress : bool, default False
        Whether to show a progress bar for the solve.
    random_state : int, Generator or RandomState, optional
        The source of start vectors and folds. By default a fixed seed, so that fits repeat exactly.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The components, scaled to unit variance under the shrunk S_W.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        Each class's weights. With `intercept_` they are the model: every prediction follows them.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        Each class's offset.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    priors_ : ndarray of shape (n_classes,)
        The priors that were used.
    means_ : ndarray of shape (n_classes, n_features)
        The class means.
    xbar_ : ndarray of shape (n_features,)
        The centre of `transform`: the mean of `means_`, weighted by `priors_`.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        Each component's share of the separation that all of them give. It is absent after a
        matrix-free fit if that would take over 128 components, and over twice `n_components`.
    shrinkage_ : float or None
        The shrinkage that was used, or None if `alpha` was given.
    shrinkage_target_ : str
        The target that was used. Passing it back with `shrinkage_` gives the same components.
    cv_shrinkages_ : ndarray
        With "auto" or "cv", the shrinkages that were tried, largest first.
    cv_scores_ : ndarray
        The held-out accuracy of each, before calibration. The chosen one may not be the highest.
    cv_log_losses_ : ndarray
        The held-out log loss of each, likewise.
    result_ : Result
        The solver's report, with its residual and its route.
    n_iter_ : int
        The number of iterations that the solver took.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True)
    >>> tr.FisherLDA().fit(X, y).transform(X).shape
    (178, 2)
    """

    __module__ = "traceratio"

    _criterion = "fisher"


@dataclass(eq=False, repr=False)
class TraceRatioLDA(Discriminant):
    """The orthonormal components that maximise the ratio of between to within-class variance.

    The projection keeps the data's units, and may have more components than there are classes.
    It is also a classifier, though `FisherLDA` is usually the more accurate one.

    Parameters
    ----------
    n_components : int, optional
        How many components to find, both for `transform` and for predictions. It may be as large
        as the number of directions in which the data vary. By default, the classes less one.
    shrinkage : "cv", "auto", float in [0, 1] or None, default "cv"
        A number s replaces the within-class covariance S_W by (1 - s) S_W + s T, where T is the
        `shrinkage_target`. None is the same as 0. "auto" takes Ledoit and Wolf's estimate of s,
        unless held-out rows show another value to be clearly better. "cv" takes the value with the
        best held-out accuracy. Both also use those rows to calibrate the probabilities.
    shrinkage_target : {"identity", "diagonal", "kurtosis"}, optional
        The diagonal matrix T. "identity" gives every feature the mean variance. "diagonal" gives
        each its own, so that units do not matter. "kurtosis" does too, but shrinks rare and
        heavy-tailed features more. By default "auto" uses "kurtosis", and all else "identity".
    alpha : float in [0, 1], optional
        The paper's regularisation, (1 - alpha) S_W + alpha I, in place of `shrinkage`.
    cv : int, cross-validation splitter or iterable of (train, test) indices, optional
        The folds on which "auto" and "cv" hold rows out, as in scikit-learn. By default they
        are stratified fifths. If `fit` is given `groups`, the default and an integer both mean
        folds of whole groups.
    priors : "uniform" or array-like of shape (n_classes,), optional
        How probable each class is before a row is seen, in the order of `classes_`. By default,
        its share of the training data; "uniform" makes them equal. They affect predictions and
        `xbar_`, not the components.
    method : {"auto", "accelerated", "dense", "subspace", "krylov-schur"}, default "auto"
        The solver. "auto" takes the fastest. The last two are the paper's Algorithms 2 and 1.
    precompute : bool or "auto", default "auto"
        Whether to form S_W, a matrix of n_features x n_features. "auto" forms it if that is faster
        and it fits in memory.
    rtol : float, optional
        The solver stops once its residual is this small relative to the solution. By default 1e-8.
    atol : float, default 0
        It also stops once the residual is this small.
    max_iter : int, optional
        The most iterations that the solver may take before it warns and returns its best iterate.
    progress : bool, default False
        Whether to show a progress bar for the solve.
    random_state : int, Generator or RandomState, optional
        The source of start vectors and folds. By default a fixed seed, so that fits repeat exactly.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The components, which are orthonormal.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        Each class's weights. With `intercept_` they are the model: every prediction follows them.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        Each class's offset.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    priors_ : ndarray of shape (n_classes,)
        The priors that were used.
    means_ : ndarray of shape (n_classes, n_features)
        The class means.
    xbar_ : ndarray of shape (n_features,)
        The centre of `transform`: the mean of `means_`, weighted by `priors_`.
    shrinkage_ : float or None
        The shrinkage that was used, or None if `alpha` was given.
    shrinkage_target_ : str
        The target that was used. Passing it back with `shrinkage_` gives the same components.
    cv_shrinkages_ : ndarray
        With "auto" or "cv", the shrinkages that were tried, largest first.
    cv_scores_ : ndarray
        The held-out accuracy of each, before calibration. The chosen one may not be the highest.
    cv_log_losses_ : ndarray
        The held-out log loss of each, likewise.
    result_ : Result
        The solver's report, with the ratio `rho`, its residual and its route.
    n_iter_ : int
        The number of iterations that the solver took.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import traceratio as tr
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> bool(tr.TraceRatioLDA(n_components=12).fit(X, y).score(X, y) > 0.9)
    True
    """

    __module__ = "traceratio"

    _criterion = "trace_ratio"

    _: KW_ONLY
    shrinkage: float | str | None = "cv"

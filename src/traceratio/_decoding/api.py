"""`decode`: its arguments, their checks, and its result."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse

from .._data.validation import as_real_array
from .._linalg import SLAB_ENTRIES, TINY, Array
from .._operators.shrinkage import check_shrinkage
from .._problem.options import Options, check_count, check_flag
from .._runtime import threads
from .._runtime.resources import fits_in_memory, require_memory
from .analysis import Analysis
from .design import checked_design
from .permutations import permutations_of
from .pool import add_up, progress_bar
from .result import Decoding
from .scoring import SCORERS, TIE

# A thread holds up to about this many float64 arrays of one time's data, or of a slab.
_THREAD_COPIES = 6


def decode(
    X: Any,
    y: Any,
    cv: Any = 5,
    groups: Any = None,
    shrinkage: float | str = "auto",
    scoring: str = "accuracy",
    generalize: bool = False,
    n_permutations: int = 0,
    rng: Any = None,
    progress: bool = False,
) -> Decoding:
    """Cross-validate a linear discriminant analysis at every time, and test it by permutation.

    At each time and in each fold, the classes are Gaussian with the shared covariance
    (1 - s) S_W + s diag(S_T), and their priors are their shares of the training trials. S_W and
    S_T are the within-class and the total covariance, both divided by the number of trials, and s
    is the shrinkage. So the channels' units do not matter. :doc:`/decoding` is the guide.

    Parameters
    ----------
    X : array of shape (n_trials, n_channels, n_times) or (n_trials, n_channels)
        The trials, as MNE's ``epochs.get_data()`` gives them. They are copied once, to float64.
    y : array-like of shape (n_trials,)
        The class of each trial. There must be at least two classes.
    cv : int, scikit-learn splitter or list of (train, test), default 5
        The folds. A count gives those of ``StratifiedKFold``, which does not shuffle. With
        `groups`, it holds out whole groups.
    groups : array-like of shape (n_trials,), optional
        The run, session or subject of each trial. It is passed to a splitter, and it restricts the
        permutations.
    shrinkage : "auto" or float from 0 to 1, default "auto"
        The s above. "auto" is Ledoit and Wolf's estimate for the standardised training trials,
        which does not read the labels. An s below 1e-10 max(1, n_channels / n_trials) is raised to
        that, so that there is a rule even if S_W is singular.
    scoring : {"accuracy", "balanced_accuracy", "roc_auc"}, default "accuracy"
        The score of each fold, as scikit-learn defines it. "roc_auc" needs two classes.
    generalize : bool, default False
        Whether to test each time's rule at all times.
    n_permutations : int, default 0
        How often to repeat the analysis with permuted labels. Labels move only between trials that
        share their folds and their group, or between whole groups if each has one label.
    rng : int or numpy.random.Generator, optional
        The source of the permutations. The default is a fixed seed, so that calls repeat exactly.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Decoding
        The scores, the p-values and the patterns.

    Raises
    ------
    ValueError
        If X is not finite, a fold lacks a class that it needs, or the labels cannot be exchanged.
    MemoryError
        If the result would not fit in memory. It is raised before any work.

    Examples
    --------
    >>> import numpy as np, traceratio as tr
    >>> X, y = np.random.default_rng(0).normal(size=(100, 8, 5)), np.arange(100) % 2
    >>> X[y == 1, :, 3] += 1
    >>> result = tr.decode(X, y, n_permutations=199)
    >>> result.scores.shape
    (5, 5)
    >>> np.flatnonzero(result.p_values < 0.01).tolist()
    [3]
    """
    _check_settings(shrinkage, scoring, generalize, n_permutations, progress)
    X, rng = _as_epochs(X), Options(seed=rng).rng
    design = checked_design(X, y, groups, cv, scoring)
    permutations = permutations_of(design, cv, rng) if n_permutations else None
    (n, p), n_times, n_folds = X.shape[:2], X[0, 0].size, len(design.splits)
    shape, n_classes = (n_times, n_times if generalize else 1), len(design.classes)
    n_scores, n_patterns = n_times * shape[1], n_times * (n_classes - 1) * p
    n_threads = _threads_that_fit(X, (n_folds + int(n_permutations)) * n_scores + 3 * n_patterns)
    data, units = _by_time(X)

    fixed_shrinkage = None if shrinkage == "auto" else float(shrinkage or 0)
    analysis = Analysis(data, design, fixed_shrinkage, generalize)
    scores, null = np.zeros((n_folds, *shape)), np.zeros((n_permutations, *shape))
    patterns = np.zeros((n_times, n_classes - 1, p))
    pieces = analysis.pieces(scores, null, permutations, patterns)
    with progress_bar(scores.size + n_folds * null.size + patterns.size, progress) as advance:
        add_up(pieces, n_threads, advance)

    time_axes, shares = X.shape[2:] * (1 + generalize), np.bincount(design.codes) / n
    null /= n_folds
    scores, null = scores.reshape(n_folds, *time_axes), null.reshape(n_permutations, *time_axes)
    return Decoding(
        scores=scores,
        null_scores=null if permutations else None,
        p_values=_p_values(scores, null) if permutations else None,
        patterns=_by_class(patterns / units, shares, X.shape[1:]),
        classes=design.classes,
        scoring=scoring,
        chance=float(shares.max()) if scoring == "accuracy" else 1 / n_classes,
    )


def _check_settings(
    shrinkage: Any, scoring: Any, generalize: Any, n_permutations: Any, progress: Any
) -> None:
    check_shrinkage(None, shrinkage, ("auto",))
    if scoring not in list(SCORERS):
        raise ValueError(f"scoring must be one of {list(SCORERS)}, not {scoring!r}.")
    check_flag("generalize", generalize)
    check_flag("progress", progress)
    if not isinstance(n_permutations, numbers.Integral) or n_permutations != 0:
        check_count("n_permutations", n_permutations)


def _as_epochs(X: Any) -> Array:
    """Returns X as a real array of two or three dimensions, without a copy where possible."""
    if scipy.sparse.issparse(X):
        raise TypeError("decode needs a dense X. Pass X.toarray().")
    X = as_real_array(X, "X")
    if X.ndim not in (2, 3) or not X.size:
        raise ValueError(
            f"X has shape {X.shape}; it needs the axes (trials, channels, times) or "
            "(trials, channels), none of them empty."
        )
    return X


def _threads_that_fit(X: Array, n_outputs: int) -> int:
    """Returns how many threads fit in memory beside a copy of X and `n_outputs` output numbers.

    It raises `InsufficientMemoryError` if not even one does.
    """
    shared = 8 * (n_outputs + X.size)
    each = 8 * _THREAD_COPIES * max(len(X) * X.shape[1], min(SLAB_ENTRIES, len(X) * n_outputs))
    remedy = "Use fewer times or permutations, or generalize=False."
    require_memory(shared + each, "The result of decode, with its copy of X,", remedy)
    return next((k for k in range(threads.count(), 1, -1) if fits_in_memory(shared + k * each)), 1)


def _by_time(X: Array) -> tuple[Array, Array]:
    """Returns a scaled float64 copy of shape (times, trials, channels), and each channel's factor.

    The factors are powers of two, which round nothing and keep the squares from overflow and
    underflow. NaN or infinity in X raises.
    """
    epochs = np.atleast_3d(X)
    peaks = np.abs([epochs.min(axis=0), epochs.max(axis=0)], dtype=float).max(axis=(0, 2))
    if not np.isfinite(peaks).all():
        first = np.unravel_index(np.isfinite(X).argmin(), X.shape)
        place = ", ".join(map("{} {}".format, ("trial", "channel", "time"), first))
        raise ValueError(f"X contains NaN or infinity, first at {place}. Drop or interpolate it.")
    units, data = np.ldexp(1.0, -np.frexp(peaks.clip(TINY))[1]), np.empty(np.roll(epochs.shape, 1))
    for trial, values in enumerate(epochs):
        np.multiply(values.T, units, out=data[:, trial])
    return data, units


def _p_values(scores: Array, null: Array) -> Array:
    """Returns the p-value (1 + b) / (1 + permutations) of each mean score over the folds.

    b counts the permutations whose largest score, over all times, is at least that mean score.
    """
    maxima = np.sort(null.reshape(len(null), -1).max(axis=1))
    return (1 + len(null) - maxima.searchsorted(scores.mean(axis=0) - TIE)) / (1 + len(null))


def _by_class(patterns: Array, shares: Array, shape: tuple[int, ...]) -> Array:
    """Returns `Decoding.patterns`, given (times, classes - 1, channels) against the first class."""
    patterns = patterns.transpose(1, 2, 0).reshape(-1, *shape)
    if len(patterns) == 1:
        return patterns[0]
    return np.insert(patterns, 0, 0, axis=0) - np.tensordot(shares[1:], patterns, 1)

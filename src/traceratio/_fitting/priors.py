"""The classes' prior probabilities, from the user's list or from the classes' weights."""

from typing import Any

import numpy as np

from .._linalg import Array
from .._runtime.warn import warn_user

# As in scikit-learn, priors whose sum is further than this from one draw a warning.
_SUM_TOLERANCE = 1e-5


def class_priors(given: Any, weights: Array) -> Array:
    """Returns each class's share of the weight, or the given priors, rescaled if they need it."""
    if given is None:
        return weights / weights.sum()
    priors = checked_priors(given, weights)
    if abs(priors.sum() - 1) > _SUM_TOLERANCE:
        warn_user("The priors do not sum to 1, so they are rescaled.")
        priors /= priors.sum()
    return priors


def checked_priors(given: Any, weights: Array) -> Array:
    """Returns the user's priors as a new array with an entry for each class, not rescaled.

    Classes whose `weights` are zero get nothing from "uniform", and may be left out of `given`.
    """
    if isinstance(given, str) and given == "uniform":
        return (weights > 0) / np.count_nonzero(weights)
    try:
        priors: Array = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "priors must be a list of numbers, in the order of the sorted classes, or for "
            f'FisherLDA and TraceRatioLDA "uniform", not {given!r}.'
        ) from error
    if priors.shape == (np.count_nonzero(weights),):  # the classes without weight are left out
        priors = np.bincount(np.flatnonzero(weights), priors, len(weights))
    if priors.shape != weights.shape:
        raise ValueError(
            f"priors has shape {priors.shape}; it needs one for each of the {len(weights)} classes."
        )
    if not (np.isfinite(priors).all() and priors.min() >= 0 and priors[weights > 0].any()):
        raise ValueError(f"priors must be non-negative, finite and not all zero, not {given}.")
    return priors

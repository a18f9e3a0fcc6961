"""How many rows a fit holds out, and in how many folds."""

import math

from ..._runtime.resources import OPTIONAL_SHARE, fits_in_memory

N_FOLDS = 5
"""The default number of folds."""

ROWS_PER_CLASS = 130
"""The held-out rows of each class that are enough for the rule."""

# Rows that are enough for each search. "cv" compares accuracies, which are noisier than losses.
_ENOUGH_ROWS = {"auto": 1000, "cv": 5000}
# With more classes than this, they shrink in proportion, down to one fold of the first.
_USUAL_CLASSES = 100
# Rows that the rule gets in all, where they are cheap to hold out.
_ROWS_TO_CALIBRATE = 2500
# The rule has g^2 unknowns. It is fitted for up to this many classes whatever that costs,
_CALIBRATED_CLASSES = 200
# and for more if the data's Gram matrix takes this many flops for each row and unknown.
_RULE_FLOPS = 25
# While it is fitted, up to this many numbers are held for each row and class.
_RULE_ARRAYS = 8
# Data count as having at least this many entries, since five folds of less take milliseconds.
_LEAST_ENTRIES = 3e5
# The trace ratio's path with k components costs as much as the spectrum of this many times k.
_PATH_SIZE = 10


def rows_to_score(search: str, n_classes: int) -> int:
    """Returns how many held-out rows should score each shrinkage."""
    in_proportion = _ENOUGH_ROWS[search] * _USUAL_CLASSES // max(n_classes, _USUAL_CLASSES)
    return max(in_proportion, _ENOUGH_ROWS["auto"] // N_FOLDS)


def rows_to_calibrate(n_rows: int, n_columns: int, n_classes: int) -> int:
    """Returns how many held-out rows the rule should be fitted to, or 0 if it is not fitted."""
    is_dear = _RULE_FLOPS * n_classes**2 > n_columns * min(n_rows, n_columns)
    if n_classes > _CALIBRATED_CLASSES and is_dear:
        return 0
    return rows_in_memory(max(_ROWS_TO_CALIBRATE, ROWS_PER_CLASS * n_classes), n_classes)


def rows_in_memory(n_rows: int, n_classes: int) -> int:
    """Returns the number of rows, halved until the memory allows the rule to be fitted to them."""
    while not fits_in_memory(8 * _RULE_ARRAYS * n_rows * n_classes, OPTIONAL_SHARE):
        n_rows //= 2
    return n_rows


def gram_folds(n_rows: int, n_columns: int, size: int, k: int, n_spectra: int) -> int:
    """Returns how many folds to score in a Gram reduction of this size, with k components.

    A fold takes `n_spectra` eigendecompositions. The folds may together cost a few times what the
    Gram matrix did, which is the number of entries times `size`.
    """
    each = n_spectra * size**2 + (_PATH_SIZE * k) ** 2
    affordable = round(max(n_rows * n_columns, _LEAST_ENTRIES) / each)
    return max(1, min(affordable, _folds_holding(_ROWS_TO_CALIBRATE, n_rows)))


def krylov_folds(n_rows: int) -> int:
    """Returns how many folds to score in a Krylov reduction, where each costs as much as a fit."""
    return _folds_holding(_ENOUGH_ROWS["auto"], n_rows)


def _folds_holding(wanted: int, n_rows: int) -> int:
    """Returns how many of the default folds it takes to hold out `wanted` rows, or all folds."""
    return min(N_FOLDS, math.ceil(N_FOLDS * wanted / n_rows))

"""How many rows a fit holds out, and in how many folds."""

import math

from ..._runtime.resources import OPTIONAL_SHARE, fits_in_memory

N_FOLDS = 5
"""The default number of folds."""

ROWS_PER_CLASS = 130
"""How many held-out rows of each class are enough to fit the calibration."""

# Rows that are enough for each search. "cv" compares accuracies, which are noisier than losses.
_ENOUGH_ROWS = {"auto": 1000, "cv": 5000}
# A row is scored against every class, so beyond this many classes fewer rows are scored, in inverse
# proportion. At least a fifth of the rows for "auto" always are.
_USUAL_CLASSES = 100
# The calibration asks for at least this many held-out rows, however few the classes are.
_ROWS_TO_CALIBRATE = 2500
# The calibration has classes^2 unknowns. For up to this many classes, it is always fitted.
_CALIBRATED_CLASSES = 200
# The calibration's flops for each row and unknown. Above `_CALIBRATED_CLASSES`, it is fitted only
# if it costs no more for each row than the data's Gram matrix does.
_RULE_FLOPS = 25
# The calibration holds up to this many float64 arrays of held-out rows by classes.
_RULE_ARRAYS = 8
# `gram_folds` counts the data as having at least this many entries, which costs only milliseconds.
_LEAST_ENTRIES = 3e5
# Solving the trace ratio for k components at every shrinkage costs as much as the
# eigendecomposition of a matrix whose order is this many times k.
_PATH_SIZE = 10


def rows_to_score(search: str, n_classes: int) -> int:
    """Returns how many held-out rows should score each shrinkage."""
    in_proportion = _ENOUGH_ROWS[search] * _USUAL_CLASSES // max(n_classes, _USUAL_CLASSES)
    return max(in_proportion, _ENOUGH_ROWS["auto"] // N_FOLDS)


def rows_to_calibrate(n_rows: int, n_columns: int, n_classes: int) -> int:
    """Returns how many held-out rows the calibration gets, or 0 if it is too costly to fit."""
    is_dear = _RULE_FLOPS * n_classes**2 > n_columns * min(n_rows, n_columns)
    if n_classes > _CALIBRATED_CLASSES and is_dear:
        return 0
    return rows_in_memory(max(_ROWS_TO_CALIBRATE, ROWS_PER_CLASS * n_classes), n_classes)


def rows_in_memory(n_rows: int, n_classes: int) -> int:
    """Returns the number of rows, halved until the calibration's arrays fit in memory."""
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

"""How many rows and folds a fit holds out. Each step may cost a few times one direct solution."""

import math
from typing import NamedTuple

from ..._operators.operator import READ_FLOPS
from ..._solvers.iterative.search_space import eigen_flops

N_FOLDS = 5

# Held-out rows that are enough, and the fewest that are scored whatever they cost.
_ENOUGH_ROWS, _FEWEST_ROWS = 5000, 200
# The same for the correction, which also needs so many rows of each class.
_ENOUGH_TO_CORRECT, _FEWEST_TO_CORRECT, _ROWS_PER_CLASS = 2500, 80, 130
# What each step may cost, in direct solutions.
_SHARES = {"auto": 1, "cv": 5, "folds": 8, "correction": 2.1}
# Data count as at least this dear, since scoring small data in full takes milliseconds.
_LEAST_FLOPS = 2.5e8
# The next five are flops that take as long as other work. A direct solution's passes over an entry:
_ENTRY_FLOPS = 800
# fitting the temperature to a row's margin against one rival, of which it keeps so many:
_RIVAL_FLOPS, _MOST_RIVALS = 1500, 32
# one shrinkage of the trace ratio's path, for each coordinate and pair of components:
_PATH_FLOPS = 70
# the correction's optimiser, however few the rows:
_OPTIMISER_FLOPS = 1.4e7
# and one score's exponential, in each of so many evaluations of its loss.
_SOFTMAX_FLOPS, _EVALUATIONS = 400, 21


class Budget(NamedTuple):
    """The sizes of the data, and the name of the search."""

    n_rows: int
    n_columns: int
    n_classes: int
    search: str

    def rows_to_score(self, size: int, n_shrinkages: int) -> int:
        """Returns how many rows to score in a Gram reduction of this size."""
        # The more rows to a column, the less an estimated shrinkage needs checking.
        share = min(self.n_columns / self.n_rows, 1) ** 1.5 if self.search == "auto" else 1
        flops = _SHARES[self.search] * max(share * self._direct_flops, _LEAST_FLOPS)
        rivals = _RIVAL_FLOPS * min(self.n_classes, _MOST_RIVALS)
        each = 2 * size**2 + n_shrinkages * (4 * size * (self.n_classes + READ_FLOPS) + rivals)
        return min(max(int(flops / each), _FEWEST_ROWS), _ENOUGH_ROWS)

    def gram_folds(self, size: int, n_shrinkages: int, n_spectra: int, k: int) -> tuple[int, int]:
        """Returns how many folds the trace ratio gets in a Gram reduction, and their size."""
        path = _PATH_FLOPS * n_shrinkages * size * min(k, size) ** 2
        each = 2 * n_spectra * eigen_flops(size, 0) + path
        flops = _SHARES["folds"] * max(self._direct_flops, 1.5 * _LEAST_FLOPS)
        return self._folds(int(flops / each), self.rows_to_score(size, n_shrinkages))

    def krylov_folds(self) -> tuple[int, int]:
        """Returns the same for a Krylov reduction, where each fold costs about as much as a fit."""
        return self._folds(math.ceil(_ENOUGH_ROWS / self.n_rows), _ENOUGH_ROWS)

    def rows_to_correct(self) -> int:
        """Returns how many rows to fit the correction to, or 0 if too few can be afforded."""
        flops = _SHARES["correction"] * self._direct_flops - _OPTIMISER_FLOPS
        each = _EVALUATIONS * self.n_classes * (4 * self.n_classes + _SOFTMAX_FLOPS)
        enough = max(_ROWS_PER_CLASS * self.n_classes, _ENOUGH_TO_CORRECT)
        count = int(min(self.n_rows, flops / each, enough))
        return count if count >= max(_FEWEST_TO_CORRECT, 2 * self.n_classes) else 0

    def _folds(self, affordable: int, n_scored: int) -> tuple[int, int]:
        each = min(math.ceil(self.n_rows / N_FOLDS), n_scored)
        needed = math.ceil(min(_ENOUGH_ROWS / 2, n_scored) / each)
        return max(1, min(N_FOLDS, affordable, needed)), each

    @property
    def _direct_flops(self) -> float:
        """The flops of Fisher's solution for dense rows of this shape."""
        side = min(self.n_rows, self.n_columns)
        return self.n_rows * self.n_columns * (_ENTRY_FLOPS + side) + side**3 / 2

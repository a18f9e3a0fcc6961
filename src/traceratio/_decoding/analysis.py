"""The scores and the patterns, in pieces of one fold, a batch of labellings and a few times."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.scoring.stacks import standardised
from .._linalg import SLAB_ENTRIES, Array
from .design import Design
from .permutations import Permutations
from .pool import Piece
from .rule import Contrasts, fit_rule
from .scoring import SCORERS

# A piece's arrays hold about this many entries: enough to repay the calls, yet near the cache.
_PIECE_ENTRIES = 1 << 19
# About the most contrasts (labellings times classes - 1) in a batch. At this number the
# factorisation is a small part of the cost, so a larger batch would only take more memory.
_BATCH_CONTRASTS = 2048


class Analysis(NamedTuple):
    """The data, of shape (times, trials, channels), and the settings of `decode`."""

    data: Array
    design: Design
    shrinkage: float | None
    generalize: bool

    def pieces(
        self, scores: Array, null: Array, permutations: Permutations | None, patterns: Array
    ) -> Iterator[Piece]:
        """Yields the pieces that fill `scores`, `patterns`, and `null` with its sum over the folds.

        The axes of `scores` and `null` are the fold or the permutation, the training time and the
        test time. Those of `patterns` are the time, the class from the second on, and the channel.
        """
        n_classes = len(self.design.classes)
        n_contrasts = min(_BATCH_CONTRASTS, SLAB_ENTRIES // max(self.data.shape[1:]))
        size = 1 + n_contrasts // (n_classes - 1)
        for first in range(0, max(len(null), 1), size):
            batch = null[first : first + size]
            # The true labels join the first batch, and share its factorisations.
            true = self.design.codes[None][: first == 0]
            labellings = np.vstack([true, permutations.draw(len(batch))]) if permutations else true
            for fold, (train, test) in enumerate(self.design.splits):
                contrasts = Contrasts.of(labellings.take(train, axis=1), n_classes)
                held_out = self.data.take(test, axis=1) if self.generalize else test
                score = partial(self._scores, train, contrasts, held_out, labellings.take(test, 1))
                for times in self._time_blocks(contrasts):
                    totals = [scores[fold : fold + len(true), times], batch[:, times]]
                    yield partial(score, times), totals
        contrasts = Contrasts.of(self.design.codes[None], n_classes)
        for times in self._time_blocks(contrasts):
            yield partial(self._patterns, times, contrasts), [patterns[times]]

    def _time_blocks(self, contrasts: Contrasts) -> list[slice]:
        """Returns the times in blocks of one piece each."""
        (n_times, n, p), n_contrasts = self.data.shape, contrasts.weights[..., 0].size
        return _blocks(n_times, _PIECE_ENTRIES // (n * p + n_contrasts * min(n, p)))

    def _patterns(self, times: slice, contrasts: Contrasts) -> Array:
        """Returns the covariance of the channels with the log odds: S_T times the slopes."""
        trials = np.arange(self.data.shape[1], dtype=np.intp)
        rows, _, units = standardised(self.data[times], trials)
        log_odds = fit_rule(rows, contrasts, self.shrinkage, rows)[0][:, 0]
        return log_odds @ rows / (rows.shape[1] * np.where(units > 0, units, 1))

    def _scores(
        self, train: Array, contrasts: Contrasts, held_out: Array, labels: Array, times: slice
    ) -> Array:
        """Returns one fold's scores, of shape (labellings, training times, test times).

        `held_out` holds the test trials' indices, or with `generalize` their data at all times.
        """
        rows, means, units = standardised(self.data[times], train)
        score = SCORERS[self.design.scoring]
        if not self.generalize:
            test = (self.data[times].take(held_out, axis=1) - means) * units
            log_odds, intercepts = fit_rule(rows, contrasts, self.shrinkage, test)
            log_odds += intercepts
            return score(log_odds[:, :, :, None], labels).swapaxes(0, 1)
        slopes, intercepts = fit_rule(rows, contrasts, self.shrinkage)
        slopes *= units[:, None]
        intercepts -= slopes @ means[..., None]
        parts, p = [], rows.shape[2]
        for block in _blocks(len(held_out), _PIECE_ENTRIES // (intercepts.size * labels.shape[1])):
            log_odds = slopes.reshape(-1, p) @ held_out[block].reshape(-1, p).T
            log_odds += intercepts.reshape(-1, 1)
            parts.append(score(log_odds.reshape(*slopes.shape[:3], -1, labels.shape[1]), labels))
        return np.concatenate(parts, axis=2).swapaxes(0, 1)


def _blocks(count: int, size: int) -> list[slice]:
    """Returns the slices that cover `count` items in blocks of this size, or of one."""
    return [slice(first, first + max(size, 1)) for first in range(0, count, max(size, 1))]

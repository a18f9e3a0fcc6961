"""Exact leave-one-out for Fisher's rule, in a Gram reduction. The target still includes the row."""

from typing import NamedTuple

import numpy as np

from ..._core.left_out import LeftOut
from ..._linalg import EPS, EPS32, TINY, Array, inner_products
from ..._linalg.factorisations import cholesky, whitened_rows
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..._solvers.problem import Options
from ..reduction.gram import GramReduction
from ..rule import leading_centroids, regression_matrix
from .scores import (
    ClassScores,
    Labels,
    Margins,
    Validator,
    duplicate_sets,
    mixing_weights,
    repeats_of,
    stratified_sample,
)

# The tridiagonal form serves every shrinkage, and costs more than this many Cholesky factors.
_TRIDIAGONAL_COST = 4
# From this size up, a standardised B is factorised in float32 if its shift is this many times
# the rounding errors.
_FLOAT32_SIZE, _FLOAT32_MARGIN = 250, 4
# At a shrinkage of one, the regression would predict nothing at all.
_LEAST_SCALE = 1e-3


class _LeftOutRows(NamedTuple):
    """Rows that can be left out, with the weight that leaves with each."""

    stack: Array
    """The rows less their class means, the means of the classes `present`, and all the means."""
    present: Array
    labels: Labels
    leaving: Array
    whitened: dict[float, Array]
    """The stack in coordinates in which B is I, for each shrinkage so far."""


class LeaveOneOut(Validator):
    """Scores about `n_rows` rows, each as if it had been left out, with k components."""

    def __init__(self, reduction: GramReduction, k: int, n_rows: int, options: Options) -> None:
        self._reduction, self._scatter, self._options = reduction, reduction.scatter, options
        self._k = k if k < min(len(reduction.means) - 1, self._scatter.size) else 0
        self._within, self._means = reduction.within, reduction.means
        self._order = order = self._scatter.graded_order()
        if order is not None:
            self._within, self._means = self._within[np.ix_(order, order)], self._means[:, order]
        self._sample = self._sampled(n_rows)
        self.has_rows = len(self._sample.leaving) > 0

    def margins(self, shrinkages: Array) -> list[Margins]:
        sample, scales = self._sample, 1 - shrinkages
        scorer = self._scorer(len(shrinkages), sample)
        if len(shrinkages) > _TRIDIAGONAL_COST:
            within, stack = (np.array(part, order="F") for part in (self._within, sample.stack))
            with threads.blas_pool(max(self._means.shape)):
                scorer.add_path(within, stack, scales, shrinkages * self._scatter.target)
        else:
            for index, shrinkage in enumerate(shrinkages.tolist()):
                scorer.add_whitened(index, self._whitened(sample, shrinkage), scales[index])
        return [Margins(scorer.margins, scorer.rivals, sample.labels)]

    def class_scores(self, shrinkage: float, n_rows: int) -> list[ClassScores]:
        is_enough = len(self._sample.leaving) >= min(n_rows, self._reduction.data.statistics.n_rows)
        sample = self._sample if is_enough else self._sampled(n_rows)
        whitened, labels = self._whitened(sample, shrinkage), sample.labels
        log_likelihoods = self._scorer(1, sample).all_scores(whitened, 1 - shrinkage)
        regression = self._regression(whitened, labels.codes, sample.leaving, 1 - shrinkage)
        return [ClassScores(log_likelihoods, regression, labels)]

    def _regression(self, whitened: Array, codes: Array, leaving: Array, scale: float) -> Array:
        """Returns each row's ridge regression scores without it, by the formula of its leverage."""
        shares, scale = self._scatter.shares, max(scale, _LEAST_SCALE)
        means, own_shares = whitened[-len(shares) :], leaving / self._scatter.class_weights.sum()
        mean_products, rows = inner_products(means.T), whitened[: len(codes)] + means[codes]
        products = matmul(means, rows.T).T
        fitted = scale * matmul(regression_matrix(mean_products, shares, scale), products.T).T
        distances = np.einsum("ij,ij->i", rows, rows) - np.einsum("ic,ic->i", fitted, products)
        leverages = (own_shares * (1 + scale * distances))[:, None]
        indicators = (codes[:, None] == np.arange(len(shares))) - shares
        scores = (fitted - leverages * indicators) / (1 - leverages).clip(EPS)
        # The formula also moves the intercept, which the scores leave out.
        scores += (own_shares / (1 - own_shares))[:, None] * indicators
        if self._k:
            centroids = matmul(means, leading_centroids(means, shares, self._k))
            weighted = shares[:, None] * centroids
            scores = scores @ centroids / np.einsum("ck,ck->k", weighted, centroids).clip(TINY)
            scores = scores @ weighted.T
        return scores / scale

    def _sampled(self, n_rows: int) -> _LeftOutRows:
        counts, totals = self._reduction.data.statistics.counts, self._scatter.class_weights
        fold = None
        if counts.sum() > n_rows:
            fold = stratified_sample(counts, n_rows, 1, self._options.rng)
        rows, codes, weights = self._reduction.sample(fold)
        repeats = _independent_rows(self._reduction, rows, codes, weights)
        # A row leaves with its duplicates, or one of its repeats leaves.
        leaving = weights / repeats
        can_leave = totals[codes] - leaving > 1e-9 * weights
        can_leave &= (counts[codes] > 1) | (repeats > 1)
        labels = Labels(codes, weights if fold is None else weights * fold.period[codes], repeats)
        if not can_leave.all():
            rows, leaving = rows[can_leave], leaving[can_leave]
            labels = Labels(*(values[can_leave] for values in labels))
        present = np.flatnonzero(np.bincount(labels.codes))
        rows = rows if self._order is None else rows[:, self._order]
        stack = np.ascontiguousarray(np.vstack([rows, self._means[present], self._means]))
        return _LeftOutRows(stack, present, labels, leaving, {})

    def _scorer(self, count: int, sample: _LeftOutRows) -> LeftOut:
        codes, totals = sample.labels.codes, self._scatter.class_weights
        kappas = totals[codes] / (totals[codes] - sample.leaving)
        downdates = kappas * sample.leaving / totals.sum()
        shares = self._scatter.shares
        return LeftOut(count, codes, sample.present, kappas, downdates, shares, self._k)

    def _whitened(self, sample: _LeftOutRows, shrinkage: float) -> Array:
        if shrinkage not in sample.whitened:
            stack = whitened_rows(sample.stack, self._factor(shrinkage))
            sample.whitened[shrinkage] = _in_span_of_means(
                stack, len(sample.leaving), len(self._means)
            )
        return sample.whitened[shrinkage]

    def _factor(self, shrinkage: float) -> Array:
        """Returns the Cholesky factor of B, in float32 where that is enough."""
        within, shift = self._within, shrinkage * self._scatter.target
        # Rounding errors grow with S_W, and with the squared distances between the classes.
        rounding = EPS32 * (within.trace() + np.square(self._means).sum(axis=1).max())
        is_resolved = len(within) >= _FLOAT32_SIZE and shift > _FLOAT32_MARGIN * rounding
        is_refined = self._reduction.in_float64 is not None
        is_float32 = (is_resolved or is_refined) and not self._reduction.target.is_flat
        B = np.empty(within.shape, np.float32 if is_float32 else np.float64, order="F")
        while True:
            np.multiply(within, 1 - shrinkage, out=B).T.flat[:: len(B) + 1] += shift
            if (factor := cholesky(B, overwrite=True)) is not None:
                return factor
            shift *= 4  # should rounding in S_W outweigh it


def _in_span_of_means(stack: Array, n_rows: int, n_classes: int) -> Array:
    """Shortens a stack of rows and means, keeping all lengths and all products with the means."""
    if stack.shape[1] <= 2 * n_classes:
        return np.asfortranarray(stack, np.float64)
    short = np.zeros((len(stack), n_classes + 1), order="F")
    short[:, :-1] = stack @ np.linalg.qr(stack[-n_classes:].T)[0]
    whole, inside = (np.einsum("ij,ij->i", part[:n_rows], part[:n_rows]) for part in (stack, short))
    short[:n_rows, -1] = np.sqrt((whole - inside).clip(0))
    return short


def _independent_rows(reduction: GramReduction, rows: Array, codes: Array, weights: Array) -> Array:
    """Returns how many independent rows each is worth. Duplicates together are worth one."""
    means = reduction.means
    mixing = mixing_weights(reduction.within.diagonal() + np.square(means).mean(axis=0))
    keys = rows.dot(mixing) + means.dot(mixing)[codes]
    sets = duplicate_sets(keys, codes, weights, reduction.data.statistics)
    return repeats_of(weights) if sets is None else weights / np.bincount(sets, weights)[sets]

"""Exact leave-one-out for Fisher's rule, in a Gram reduction. The target still includes the row."""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from .. import _threads
from .._core.left_out import LeftOut
from .._linalg import EPS, TINY, Array, cholesky, inner_products
from .._solvers.problem import Options
from .._threads import matmul
from .gram import GramReduction
from .held_out import (
    ClassScores,
    Labels,
    Margins,
    Validator,
    duplicate_sets,
    mixing_weights,
    repeats_of,
    stratified_sample,
)
from .rule import leading_centroids, regression_matrix

# The tridiagonal form serves every shrinkage, and costs more than this many Cholesky factors.
_TRIDIAGONAL_COST = 4
# From this size and this shift up, a standardised S_W is factorised in float32.
_FLOAT32_SIZE, _FLOAT32_SHIFT = 1500, 1e-3
# At a shrinkage of one, the regression would predict nothing at all.
_LEAST_SCALE = 1e-3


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
        self.has_rows = len(self._sample[0]) > 0
        self._known: dict[tuple[float, bool, int], Array] = {}

    def margins(self, shrinkages: Array) -> list[Margins]:
        scorer = self._scorer(len(shrinkages), *self._sample)
        if len(shrinkages) > _TRIDIAGONAL_COST:
            with _threads.blas_pool(max(self._means.shape)):
                shifts = shrinkages * self._scatter.target
                scorer.add_path(self._within.copy(order="F"), 1 - shrinkages, shifts)
        else:
            for index, shrinkage in enumerate(shrinkages.tolist()):
                is_float32 = self._reduction.in_float64 is not None or (
                    shrinkage >= _FLOAT32_SHIFT and self._scatter.size >= _FLOAT32_SIZE
                )
                whitened = self._whitened(scorer, shrinkage, is_float32)
                scorer.add_whitened(index, whitened, 1 - shrinkage)
        return [Margins(scorer.margins, scorer.rivals, self._sample[1])]

    def class_scores(self, shrinkage: float, n_rows: int) -> list[ClassScores]:
        is_enough = len(self._sample[0]) >= min(n_rows, self._reduction.data.statistics.n_rows)
        sample = self._sample if is_enough else self._sampled(n_rows)
        scorer = self._scorer(1, *sample)
        # Leverages near one need all the digits, and only tall data are ever summed in float32.
        whitened = self._whitened(scorer, shrinkage, self._reduction.in_float64 is not None)
        log_likelihoods = scorer.all_scores(whitened, 1 - shrinkage)
        regression = self._regression(whitened, sample[1].codes, sample[2], 1 - shrinkage)
        return [ClassScores(log_likelihoods, regression, sample[1])]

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

    def _sampled(self, n_rows: int) -> tuple[Array, Labels, Array]:
        """Returns rows that can be left out, their labels, and the weight that leaves with each."""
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
        return rows if self._order is None else rows[:, self._order], labels, leaving

    def _scorer(self, count: int, rows: Array, labels: Labels, leaving: Array) -> LeftOut:
        totals, shares = self._scatter.class_weights, self._scatter.shares
        kappas = totals[labels.codes] / (totals[labels.codes] - leaving)
        downdates = kappas * leaving / totals.sum()
        return LeftOut(count, rows, labels.codes, self._means, kappas, downdates, shares, self._k)

    def _whitened(self, scorer: LeftOut, shrinkage: float, is_float32: bool) -> Array:
        """Returns the scorer's stack in coordinates in which B is I, and keeps them."""
        n_rows = len(scorer.margins[0])
        key = shrinkage, is_float32, n_rows
        if key not in self._known:
            whitened = self._solved(scorer.stack, shrinkage, is_float32)
            self._known[key] = _in_span_of_means(whitened, n_rows, len(self._means))
        return self._known[key]

    def _solved(self, stack: Array, shrinkage: float, is_float32: bool) -> Array:
        """Returns the rows of `stack` times the inverse transposed Cholesky factor of B."""
        reduction, within, shift = self._reduction, self._within, shrinkage * self._scatter.target
        dtype: Any = np.float32 if is_float32 and not reduction.target.is_flat else np.float64
        factor = None
        while factor is None:
            B = np.multiply(within, 1 - shrinkage, out=np.empty(within.shape, dtype, order="F"))
            B.T.flat[:: len(B) + 1] += shift
            factor = cholesky(B, overwrite=True, before_pass=reduction.in_float64 is not None)
            shift *= 4  # should rounding in S_W outweigh it
        with _threads.blas_pool(len(within), before_pass=reduction.in_float64 is not None):
            trsm = get_blas_funcs("trsm", dtype=dtype)
            whitened = trsm(1, factor, stack.astype(dtype, copy=False), side=1, lower=1, trans_a=1)
        return whitened.astype(np.float64, copy=False)


def _in_span_of_means(stack: Array, n_rows: int, n_classes: int) -> Array:
    """Shortens a stack of rows and means, keeping all lengths and all products with the means."""
    if stack.shape[1] <= 2 * n_classes:
        return stack
    short = np.zeros((len(stack), n_classes + 1), order="F")
    short[:, :-1] = matmul(stack, np.linalg.qr(stack[-n_classes:].T)[0])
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

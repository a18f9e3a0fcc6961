"""Exact leave-one-out for Fisher's rule, in a Gram reduction.

Leaving a row out changes S_W by a matrix of rank one, so Sherman and Morrison's formula gives its
scores without refitting; `_core/scoring/left_out.pyx` has it. The target still includes the row.
"""

from typing import NamedTuple

import numpy as np

from ..._core.scoring.left_out import LeftOut, Tridiagonal
from ..._data.rows import Fold
from ..._linalg import EPS, EPS32, TINY, Array, inner_products
from ..._linalg.factorisations import cholesky, whitened_rows
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..reduction.gram import GramReduction
from ..rule import leading_centroids, regression_matrix
from .copies import Copies
from .scores import ClassScores, Labels, Margins, Validator
from .splits import stratified_sample

# The tridiagonal form serves every shrinkage, and costs more than this many Cholesky factors.
_TRIDIAGONAL_COST = 4
# Below order `_FLOAT32_SIZE`, the tridiagonal form is always the faster. From there up, a
# standardised B is factorised in float32 if its shift exceeds `_FLOAT32_MARGIN` times the rounding.
_FLOAT32_SIZE, _FLOAT32_MARGIN = 250, 4
# Scoring one row with a few Cholesky factors costs as much as summing this many rows into S_W.
_ROWS_PER_SCORED = 20


class _Sample(NamedTuple):
    """Rows that can be left out, with what `LeftOut` needs to know of them."""

    stack: Array
    """The rows less their class means, the means of the classes `present`, and all the means."""
    present: Array
    labels: Labels
    leaving: Array
    """The weight that leaves with each row: that of its copies too, or one unit of a count."""
    whitened: dict[float, Array]
    """The stack in coordinates in which B is I, for each shrinkage that was factorised."""
    scores: dict[float, ClassScores]
    """The rows' scores, for each shrinkage at which they were wanted."""


class LeaveOneOut(Validator):
    """Scores rows, each as if it had been left out of a fit with k components.

    About `n_scored` rows compare the shrinkages, and about max(`n_scored`, `n_for_rule`) fit the
    calibration. `n_shrinkages`, the number expected to be scored, decides between one tridiagonal
    form and a Cholesky factor for each.
    """

    def __init__(
        self,
        reduction: GramReduction,
        k: int,
        copies: Copies,
        n_shrinkages: int,
        n_scored: int,
        n_for_rule: int,
        rng: np.random.Generator,
    ) -> None:
        self._reduction, self._scatter = reduction, reduction.scatter
        self._shares, size = self._scatter.shares, self._scatter.size
        self._k = k if k < min(len(self._shares) - 1, size) else 0
        rows, labels, leaving = _drawn_rows(reduction, copies, max(n_scored, n_for_rule), rng)
        self.has_rows = len(rows) > 0
        if not self.has_rows:
            return
        self._within, means = self._scatter.within, self._scatter.means
        if (order := self._scatter.graded_order()) is not None:
            self._within = self._within[np.ix_(order, order)]
            rows, means = rows[:, order], means[:, order]
        present = np.flatnonzero(np.bincount(labels.codes))
        stack, self._form = np.concatenate([rows, means[present], means]), None
        if n_shrinkages > _TRIDIAGONAL_COST or size < _FLOAT32_SIZE:
            with threads.blas_pool(max(means.shape)):
                self._form = Tridiagonal(self._within)
                # For many rows, one product with Q is faster than its reflectors are.
                if len(stack) > 2 * size:
                    stack = matmul(stack, self._form.rotated(np.eye(size)))
                else:
                    stack = self._form.rotated(stack)
        self._for_rule = self._scored = _Sample(stack, present, labels, leaving, {}, {})
        if self._form is None:
            # Each row then costs a triangular solve for each shrinkage, so keep to a share of all.
            share = reduction.within.statistics.n_rows // _ROWS_PER_SCORED
            n_scored = min(max(share, n_scored // 2), 2 * n_scored)
        if len(rows) >= 2 * n_scored:
            self._scored = _thinned(self._for_rule, n_scored, rng)

    def margins(self, shrinkages: Array) -> list[Margins]:
        """Returns a list of one `Margins`, which covers all these falling shrinkages."""
        sample, scales = self._scored, 1 - shrinkages
        scorer = self._scorer(len(shrinkages), sample)
        if self._form is None:
            for index, shrinkage in enumerate(shrinkages.tolist()):
                scorer.add_whitened(index, self._whitened(sample, shrinkage), scales[index])
        else:
            with threads.blas_pool(max(self._scatter.means.shape)):
                scorer.add_path(self._form, sample.stack, scales, shrinkages * self._scatter.target)
        return [Margins(scorer.margins, scorer.rivals, sample.labels)]

    def class_scores(self, shrinkage: float, for_rule: bool = False) -> list[ClassScores]:
        sample = self._for_rule if for_rule else self._scored
        if shrinkage not in sample.scores:
            sample.scores[shrinkage] = self._left_out_scores(sample, shrinkage)
        return [sample.scores[shrinkage]]

    def _left_out_scores(self, sample: _Sample, shrinkage: float) -> ClassScores:
        """Returns each class's scores. The regression's come from the formula of a row's leverage.

        Let the row have a share u of all the weight, the centred class indicators t, and the
        fitted scores f. With d = x'(B + (1 - s) S_B)^-1 x, its leverage is h = u (1 + (1 - s) d).
        Without it, and without the intercept, the scores are (f - d t u / (1 - u)) / (1 - h).
        """
        scale, shares = 1 - shrinkage, self._shares
        whitened, codes = self._whitened(sample, shrinkage), sample.labels.codes
        log_likelihoods, squares, products = self._scorer(1, sample).all_scores(whitened, scale)
        means = whitened[-len(shares) :]
        scores = matmul(regression_matrix(inner_products(means.T), shares, scale), products.T).T
        distances = squares - scale * np.einsum("ic,ic->i", scores, products)
        own_shares = sample.leaving / self._scatter.class_weights.sum()
        leverages = own_shares * (1 + scale * distances)
        pulls = distances * own_shares / (1 - own_shares)
        scores += pulls[:, None] * shares
        scores[np.arange(len(codes)), codes] -= pulls
        scores /= np.maximum(1 - leverages, EPS)[:, None]
        if self._k:
            scores = _in_leading_components(scores, means, shares, self._k)
        return ClassScores(log_likelihoods, scores, sample.labels)

    def _scorer(self, n_shrinkages: int, sample: _Sample) -> LeftOut:
        """Returns an empty compiled scorer, set up to leave out each of the sample's rows."""
        codes, totals = sample.labels.codes, self._scatter.class_weights
        own_totals = totals[codes]
        kappas = own_totals / (own_totals - sample.leaving)
        downdates = kappas * sample.leaving / totals.sum()
        return LeftOut(
            n_shrinkages, codes, sample.present, kappas, downdates, self._shares, self._k
        )

    def _whitened(self, sample: _Sample, shrinkage: float) -> Array:
        """Returns the sample's stack in coordinates in which B is I."""
        if self._form is not None:
            shift = shrinkage * float(self._scatter.target)
            return self._form.whitened(sample.stack, 1 - shrinkage, shift)
        if shrinkage not in sample.whitened:
            stack = whitened_rows(sample.stack, self._factor(shrinkage))
            n_rows, n_classes = len(sample.leaving), len(self._shares)
            sample.whitened[shrinkage] = _in_span_of_means(stack, n_rows, n_classes)
        return sample.whitened[shrinkage]

    def _factor(self, shrinkage: float) -> Array:
        """Returns the Cholesky factor of B = (1 - shrinkage) S_W + shrinkage T, for the target T.

        It is in float32 if the columns are standardised and B's least eigenvalue stands clear of
        that type's rounding. Should B have no factor, the multiple of T is raised until it has.
        """
        within, shift = self._within, shrinkage * self._scatter.target
        # Rounding errors grow with S_W, and with the squared distances between the classes.
        of_means = EPS32 * np.square(self._scatter.means).sum(axis=1).max()
        is_resolved = shift > _FLOAT32_MARGIN * (EPS32 * within.trace() + of_means)
        is_float32 = not self._reduction.target.is_flat and (
            is_resolved or (of_means < 1 and self._reduction.is_resolved_in_float32)
        )
        B = np.empty(within.shape, np.float32 if is_float32 else np.float64, order="F")
        while True:
            np.multiply(within, 1 - shrinkage, out=B).T.flat[:: len(B) + 1] += shift
            if (factor := cholesky(B, overwrite=True)) is not None:
                return factor
            shift *= 4  # should rounding in S_W outweigh it


def _drawn_rows(
    reduction: GramReduction, copies: Copies, count: int, rng: np.random.Generator
) -> tuple[Array, Labels, Array]:
    """Returns about `count` reduced rows, their labels, and the weight that leaves with each."""
    statistics, fold = reduction.within.statistics, None
    if statistics.n_rows > count:
        fold = stratified_sample(statistics.counts, count, 1, rng)
    rows, codes, weights = reduction.basis.sample(fold)
    cases = copies.cases(weights)
    leaving: Array = weights / cases
    if (sets := copies.sets) is not None:
        assert reduction.within.rows is not None
        all_codes, all_weights = reduction.within.rows.labels()
        places = np.flatnonzero(all_weights > 0)
        places = places if fold is None else places[fold.holds(all_codes[places])]
        leaving, cases = np.bincount(sets, all_weights)[sets[places]], copies.cases(weights, places)
    labels = Labels(codes, weights if fold is None else weights * fold.period[codes], cases)
    # Some of its class must stay, by more than rounding.
    can_leave = statistics.weights[codes] - leaving > 1e-9 * leaving
    if can_leave.all():
        return rows, labels, leaving
    return rows[can_leave], labels.among(can_leave), leaving[can_leave]


def _thinned(sample: _Sample, count: int, rng: np.random.Generator) -> _Sample:
    """Returns about `count` of the sample's rows, with the weights of those that they stand for."""
    codes = sample.labels.codes
    counts = np.maximum(np.bincount(codes), 1)
    fold: Fold = stratified_sample(counts, count, 1, rng)
    kept = np.flatnonzero(fold.holds(codes))
    labels = sample.labels.among(kept)
    labels = labels._replace(weights=labels.weights * fold.period[labels.codes])
    places, stack = np.append(kept, np.arange(len(codes), len(sample.stack))), sample.stack
    stack = stack.T.take(places, axis=1).T if stack.flags.f_contiguous else stack[places]
    return _Sample(stack, sample.present, labels, sample.leaving[kept], {}, {})


def _in_span_of_means(stack: Array, n_rows: int, n_classes: int) -> Array:
    """Returns the stack in fewer columns, keeping all lengths and all products with the means.

    The stack begins with `n_rows` rows and ends with `n_classes` means. One of at most 2
    `n_classes` columns keeps them all.
    """
    if stack.shape[1] <= 2 * n_classes:
        return np.asfortranarray(stack, np.float64)
    short = np.zeros((len(stack), n_classes + 1), order="F")
    short[:, :-1] = stack @ np.linalg.qr(stack[-n_classes:].T)[0]
    whole, inside = (np.einsum("ij,ij->i", part[:n_rows], part[:n_rows]) for part in (stack, short))
    short[:n_rows, -1] = np.sqrt((whole - inside).clip(0))
    return short


def _in_leading_components(scores: Array, means: Array, shares: Array, k: int) -> Array:
    """Returns the part of the regression's scores that Fisher's first k components give."""
    centroids = matmul(means, leading_centroids(means, shares, k))
    weighted = shares[:, None] * centroids
    places = scores @ centroids / np.einsum("ck,ck->k", weighted, centroids).clip(TINY)
    return places @ weighted.T

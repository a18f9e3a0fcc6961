"""Cross-validation in any reduction. One spectrum for each fold serves every shrinkage."""

import itertools
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.model_selection import check_cv

from ..._core import margins as compiled
from ..._core.ratio_path import RatioPath
from ..._data import ClassStatistics, Rows, as_groups
from ..._data.labels import encode_labels
from ..._data.rows import Fold, LocalRows
from ..._data.validation import is_dask
from ..._linalg import Array, rank_cut
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..reduction.base import ReducedScatter, ReducedSplit, Reduction, Split
from ..rule import SCORES_AT_A_TIME, leading_centroids, precision_matrix, regression_matrix
from .budget import N_FOLDS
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

# Duplicates do little harm below this share of the rows, or with so many rows to a column.
_FEW_DUPLICATES, _HARMLESS_ROWS = 0.1, 20
# Of the user's folds, only a sample of this many rows in all is scored.
_MOST_SCORED_ROWS = 10_000


def default_splits(
    rows: Rows, statistics: ClassStatistics, n_rows: int, rng: np.random.Generator
) -> list[Split]:
    """Returns disjoint folds, each of a fifth of the rows or of about `n_rows` if that is less."""
    counts = statistics.counts
    # Duplicates on both sides of a split would inflate the scores, most of all on wide data.
    if isinstance(rows, LocalRows) and statistics.n_rows < _HARMLESS_ROWS * rows.n_features:
        mixing = mixing_weights(statistics.total_variances)[:, None]
        keys, codes, weights = rows.projected(mixing, statistics.mean)
        sets = duplicate_sets(keys[:, 0], codes, weights, statistics)
        if sets is not None and 1 < sets.max() + 1 < (1 - _FEW_DUPLICATES) * len(sets):
            groups = np.zeros(len(rows.codes), np.intp)
            groups[rows.active] = sets
            return users_splits(None, rows.X, rows, groups, rng)
    first = stratified_sample(counts, n_rows, N_FOLDS, rng)
    return [Split(replace(first, start=first.start + index)) for index in range(N_FOLDS)]


def users_splits(cv: Any, X: Any, rows: Rows, groups: Any, rng: np.random.Generator) -> list[Split]:
    """Returns the splits that `cv` and `groups` describe."""
    (codes, weights), keywords = rows.labels(), {}
    if groups is not None:
        keywords = {"groups": as_groups(X, groups)}
        groups = encode_labels(keywords["groups"], len(codes), None)[1]
    if groups is not None and (cv is None or isinstance(cv, numbers.Integral)):
        pairs = _grouped_folds(codes, groups, N_FOLDS if cv is None else int(cv))
    else:
        splitter = check_cv(cv, codes, classifier=True)
        with threads.released():
            # A splitter needs only the number of rows, which Dask may not know.
            shown = np.empty((len(codes), 0)) if is_dask(X) else X
            pairs = list(splitter.split(shown, codes, **keywords))
    if not pairs:
        raise ValueError("cv gave no splits. If it is a generator that is used up, pass a list.")
    splits = []
    for training, held_out in pairs:
        training, held_out = _as_mask(training, len(codes)), _as_mask(held_out, len(codes))
        held = np.flatnonzero(held_out & (weights > 0))
        held = np.sort(rng.permutation(held)[: 1 + _MOST_SCORED_ROWS // len(pairs)])
        repeats = None
        if groups is not None:  # at worst, a group's rows of one class are all alike
            cells = np.unique(groups[held] * rows.n_classes + codes[held], return_inverse=True)[1]
            repeats = 1 / np.bincount(cells)[cells]
        splits.append(Split(_as_mask(held, len(codes)), training, repeats))
    return splits


def _grouped_folds(codes: Array, groups: Array, n_folds: int) -> list[tuple[Array, Array]]:
    """Deals the groups out in turn, sorted by class and size so that the folds are alike."""
    sizes = np.bincount(groups)
    if min(len(sizes), n_folds) < 2:
        raise ValueError(
            f"Grouped folds need at least 2 groups and cv of at least 2, but there are "
            f"{len(sizes)} and {n_folds}. Give more, or leave out groups."
        )
    ranks = np.argsort(np.lexsort([sizes, np.bincount(groups, codes) / sizes]))
    folds = ranks[groups] % n_folds
    return [(folds != fold, folds == fold) for fold in range(min(n_folds, len(sizes)))]


def _as_mask(indices: Any, n_rows: int) -> Array:
    mask = np.zeros(n_rows, bool)
    try:
        mask[np.asarray(indices) if len(indices) else []] = True
    except IndexError as error:
        raise ValueError(f"cv must give indices of the {n_rows} rows of X: {error}") from error
    return mask


class CrossValidation(Validator):
    """Scores the first `n_folds` splits. The others give the correction more rows if needed.

    `covariance_weights` gives the weights of S_W and of the target in the rule's covariance.
    """

    def __init__(
        self,
        reduction: Reduction,
        splits: list[Split],
        n_folds: int,
        shrinkages: Array,
        is_fisher: bool,
        k: int,
        covariance_weights: Callable[[float], tuple[float, float]],
    ) -> None:
        """The folds are reduced for these falling shrinkages, and again if smaller ones come."""
        self._reduction, self._is_fisher, self._k = reduction, is_fisher, k
        self._splits, self._spare = splits[:n_folds], splits[n_folds:]
        self._covariance_weights = covariance_weights
        self._reduce_folds(shrinkages)
        self.has_rows = bool(self._folds)

    def margins(self, shrinkages: Array) -> list[Margins]:
        self._reach(shrinkages[-1])
        batches = []
        for fold, labels in self._folds:
            training, means = fold.training, fold.training.means
            scorer = compiled.Margins(len(shrinkages), labels.codes, len(means))
            if self._is_fisher or isinstance(training.target, np.ndarray):
                step = 1 + SCORES_AT_A_TIME // len(means)
                for index, shrinkage in enumerate(shrinkages.tolist()):
                    slopes = self._slopes(training, shrinkage)
                    for first in range(0, len(fold.rows), step):
                        products = matmul(slopes, fold.rows[first : first + step].T).T
                        scorer.add(index, first, _log_likelihoods(products, means, slopes))
            else:
                self._score_path(scorer, fold, shrinkages)
            batches.append(Margins(scorer.margins, scorer.rivals, labels))
        return batches

    def class_scores(self, shrinkage: float, n_rows: int) -> list[ClassScores]:
        self._reach(shrinkage)
        # Only Fisher's rule can be had from a reduction for one shrinkage.
        spare = self._reduced(self._spare if self._is_fisher else [], np.array([shrinkage]))
        batches = []
        for fold, labels in itertools.chain(self._folds, spare):
            means, slopes = fold.training.means, self._slopes(fold.training, shrinkage)
            products, shares = matmul(slopes, fold.rows.T).T, fold.training.shares
            within_weight = self._covariance_weights(shrinkage)[0] * (1 - shrinkage)
            mapping = regression_matrix(matmul(means, slopes.T), shares, within_weight)
            log_likelihoods = _log_likelihoods(products, means, slopes)
            batches.append(ClassScores(log_likelihoods, matmul(products, mapping), labels))
            n_rows -= len(fold.rows)
            if len(batches) >= len(self._folds) and n_rows < len(fold.rows) / 2:
                break
        return batches

    def _reduce_folds(self, shrinkages: Array) -> None:
        self._shrinkages, self.least_shrinkage = shrinkages, 0.0
        self._folds: list[tuple[ReducedSplit, Labels]] = []
        for split in self._splits:
            affordable = shrinkages[shrinkages >= self.least_shrinkage]
            for fold, labels in self._reduced([split], affordable):
                self._folds.append((fold, labels))
                if fold.least_shrinkage > affordable[-1]:
                    self.least_shrinkage = fold.least_shrinkage

    def _reach(self, shrinkage: float) -> None:
        """Reduces the folds again for a decade below a shrinkage that they could but don't hold."""
        held = max(fold.least_shrinkage for fold, _ in self._folds)
        if shrinkage < held and not self.least_shrinkage:
            further = shrinkage / (shrinkage + 10 * (1 - shrinkage))
            self._reduce_folds(np.append(self._shrinkages, [shrinkage, further]))

    def _score_path(self, scorer: compiled.Margins, fold: ReducedSplit, shrinkages: Array) -> None:
        """Scores the trace ratio, for a target that is a multiple of the identity."""
        training = fold.training
        terms = np.column_stack([1 - shrinkages, shrinkages * training.target])
        terms = np.hstack([terms, terms * [*map(self._covariance_weights, shrinkages.tolist())]])
        path = self._path(training.within, training.between_factor)
        shifts = path.score(scorer, fold.rows, training.means, terms) / training.target
        # The last component is a ridge regression with far less shrinkage than B has. With more
        # columns than rows, only that shrinkage parts it from the null directions.
        data, held = self._reduction.data, self.least_shrinkage
        if held and self._k < len(training.means) and data.size > data.statistics.n_rows:
            is_held = shifts * (1 - fold.least_shrinkage) >= fold.least_shrinkage * (1 - shrinkages)
            if not is_held.all():
                self.least_shrinkage = max(held, shrinkages[max(is_held.argmin() - 1, 0)])

    def _reduced(
        self, splits: list[Split], shrinkages: Array
    ) -> Iterable[tuple[ReducedSplit, Labels]]:
        """Yields each split on the axes of its S_W, whose eigenvalues then stand in `within`."""
        for split in splits:
            if (fold := self._reduction.split(split, shrinkages)) is None:
                continue
            training, codes, weights = fold.training, fold.codes, fold.weights
            variances, axes = _spectrum(training, fold.rows)
            known = training.class_weights[codes] > 0
            if not (len(variances) and known.any()):
                continue
            target = training.target
            if isinstance(target, np.ndarray):
                target = matmul(axes.T, matmul(target, axes))
            means = matmul(training.means, axes)
            training = ReducedScatter(variances, means, training.class_weights, target)
            periods = split.held_out.period[codes] if isinstance(split.held_out, Fold) else 1
            repeats = repeats_of(weights) if split.repeats is None else split.repeats
            labels = Labels(codes[known], (weights * periods)[known], repeats[known])
            yield fold._replace(training=training, rows=matmul(fold.rows[known], axes)), labels

    def _slopes(self, training: ReducedScatter, shrinkage: float) -> Array:
        """Returns the rule's weights for each class."""
        variances, means, target = training.within, training.means, training.target
        if self._is_fisher:
            scale = 1 / np.sqrt((1 - shrinkage) * variances + shrinkage * target)
            centroids = means * scale
            if self._k < min(len(means) - 1, len(variances)):
                axes = leading_centroids(centroids, training.shares, self._k)
                centroids = matmul(matmul(centroids, axes), axes.T)
            return centroids * scale
        within = np.diag((1 - shrinkage) * variances)
        if isinstance(target, np.ndarray):
            B = replace(training, within=within + shrinkage * target)
            values, axes = _eigenpairs(B.within, B.graded_order())
            values = values.clip(shrinkage * rank_cut(len(values)) * target.diagonal().min())
        else:
            values, axes = within.diagonal() + shrinkage * target, np.eye(len(variances))
        path = self._path(values, matmul(axes.T, training.between_factor))
        path.solve(1, 0)
        V, (of_within, of_target) = matmul(axes, path.vectors), self._covariance_weights(shrinkage)
        images = of_within * matmul(within, V) + of_target * shrinkage * np.dot(target, V)
        return matmul(matmul(matmul(means, V), precision_matrix(matmul(V.T, images))), V.T)

    def _path(self, variances: Array, factor: Array) -> RatioPath:
        return RatioPath(variances, np.asfortranarray(factor), min(self._k, len(variances)))


def _log_likelihoods(products: Array, means: Array, slopes: Array) -> Array:
    """`products` holds those of the rows with the slopes."""
    return products - np.einsum("cj,cj->c", slopes, means) / 2


def _eigenpairs(matrix: Array, graded_order: Array | None) -> tuple[Array, Array]:
    """Returns falling eigenvalues and their vectors, by QR iteration if the matrix is graded."""
    with threads.blas_pool(len(matrix)):
        if graded_order is None:
            values, axes = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
        else:
            values, axes = scipy.linalg.eigh(
                matrix[np.ix_(graded_order, graded_order)], driver="ev"
            )
            axes = axes[np.argsort(graded_order)]
    return values[::-1], axes[:, ::-1]


def _spectrum(training: ReducedScatter, held_out: Array) -> tuple[Array, Array]:
    """Returns S_W's eigenpairs in the directions where the rows vary within classes or between.

    S_W may have come from subtracting the held-out rows, so they too set its level of rounding.
    """
    order, rounding = training.graded_order(), rank_cut(training.size)
    values, axes = _eigenpairs(training.within, order)
    sizes = np.abs(training.within.diagonal()) + np.square(held_out).mean(axis=0)
    if order is None:
        noise = np.full(training.size, rounding * sizes.max())
    else:
        noise = rounding * np.einsum("j,ji,ji->i", sizes, axes, axes)
    if (varies := values > noise).all():
        return values.copy(), axes
    null = axes[:, ~varies]
    between = matmul(null.T, training.between_factor)
    rotation, spreads, _ = scipy.linalg.svd(between, full_matrices=False, check_finite=False)
    least = max(noise[~varies].max(), (rounding * spreads[0]) ** 2)
    apart = matmul(null, rotation[:, spreads**2 > least])
    return np.append(values[varies], np.zeros(apart.shape[1])), np.hstack([axes[:, varies], apart])

"""Cross-validation in any reduction.

Each fold's S_W is diagonalised once. If the target is a multiple of I, B is then diagonal at every
shrinkage, so Fisher's rule needs only a division. The trace ratio's A - rho B is diagonal plus low
rank, which `_core/scoring/ratio_path.pyx` solves along the whole grid. With another target, the
trace ratio takes an eigendecomposition of B at each shrinkage.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..._core.scoring import margins as compiled
from ..._core.scoring.ratio_path import RatioPath
from ..._data.rows import Fold
from ..._linalg import Array, rank_cut
from ..._operators.within import is_wide
from ..._runtime import threads
from ..._runtime.threads import matmul
from ..reduction.base import ReducedScatter, ReducedSplit, Reduction, Split
from ..rule import SCORES_AT_A_TIME, leading_centroids, precision_matrix, regression_matrix
from .budget import ROWS_PER_CLASS, rows_in_memory
from .copies import Copies
from .scores import ClassScores, Labels, Margins, Validator


class CrossValidation(Validator):
    """Scores the first `n_folds` splits, with k components.

    The other splits are spare, for when the calibration of Fisher's rule needs more rows.
    `shrinkages` are those that will be scored first, largest first. A Krylov reduction is built for
    just those, and is built again if a smaller one is asked for. `covariance_weights` maps a
    shrinkage to the weights of S_W and of the target in the rule's covariance.
    """

    def __init__(
        self,
        reduction: Reduction,
        k: int,
        copies: Copies,
        splits: list[Split],
        n_folds: int,
        shrinkages: Array,
        covariance_weights: Callable[[float], tuple[float, float]],
    ) -> None:
        self._reduction, self._is_fisher, self._k = reduction, reduction.is_fisher, k
        self._splits, self._spare = splits[:n_folds], splits[n_folds:]
        self._copies, self._covariance_weights = copies, covariance_weights
        self._ruled_out: list[float] = []
        self._reduce_folds(shrinkages)
        self.has_rows = bool(self._folds)

    def can_score(self, shrinkages: Array) -> Array:
        return (shrinkages >= self._least_affordable) & ~np.isin(shrinkages, self._ruled_out)

    def margins(self, shrinkages: Array) -> list[Margins]:
        """Returns one `Margins` for each fold, which covers all these falling shrinkages."""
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

    def class_scores(self, shrinkage: float, for_rule: bool = False) -> list[ClassScores]:
        self._reach(shrinkage)
        # A spare fold is reduced for this shrinkage alone. That holds Fisher's components, but not
        # the trace ratio's, which are ridge solutions at other shrinkages.
        spare = self._spare if for_rule and self._is_fisher else []
        n_classes = self._reduction.within.statistics.n_classes
        batches, n_wanted = [], rows_in_memory(ROWS_PER_CLASS * n_classes, n_classes)
        for fold, labels in itertools.chain(
            self._folds, self._reduced(spare, np.array([shrinkage]))
        ):
            means, slopes = fold.training.means, self._slopes(fold.training, shrinkage)
            products, shares = matmul(slopes, fold.rows.T).T, fold.training.shares
            within_weight = self._covariance_weights(shrinkage)[0] * (1 - shrinkage)
            mapping = regression_matrix(matmul(means, slopes.T), shares, within_weight)
            log_likelihoods = _log_likelihoods(products, means, slopes)
            batches.append(ClassScores(log_likelihoods, matmul(mapping, products.T).T, labels))
            n_wanted -= len(fold.rows)
            if len(batches) >= len(self._folds) and n_wanted < len(fold.rows) / 2:
                break
        return batches

    def _reduce_folds(self, shrinkages: Array) -> None:
        """Reduces each fold for these shrinkages, as far down as its passes over the rows allow.

        Once a fold runs out of passes, the later folds skip the shrinkages that it did not reach.
        """
        self._shrinkages, self._least_affordable = shrinkages, 0.0
        self._folds: list[tuple[ReducedSplit, Labels]] = []
        for split in self._splits:
            affordable = shrinkages[shrinkages >= self._least_affordable]
            for fold, labels in self._reduced([split], affordable):
                self._folds.append((fold, labels))
                if fold.least_shrinkage > affordable[-1]:
                    self._least_affordable = fold.least_shrinkage

    def _reach(self, shrinkage: float) -> None:
        """Reduces the folds again if this shrinkage is below those that they were reduced for.

        It goes a decade further, since a search that has come so far may go on. It does nothing if
        a fold has already run out of passes.
        """
        held = max(fold.least_shrinkage for fold, _ in self._folds)
        if shrinkage < held and not self._least_affordable:
            further = shrinkage / (shrinkage + 10 * (1 - shrinkage))
            self._reduce_folds(np.append(self._shrinkages, [shrinkage, further]))

    def _score_path(self, scorer: compiled.Margins, fold: ReducedSplit, shrinkages: Array) -> None:
        """Scores the trace ratio, for a target that is a multiple of the identity."""
        training = fold.training
        in_B = np.column_stack([1 - shrinkages, shrinkages * training.target])
        in_rule = in_B * [*map(self._covariance_weights, shrinkages.tolist())]
        path = self._path(training.within, training.between_factor)
        shifts = path.score(scorer, fold.rows, training.means, np.hstack([in_B, in_rule]))
        # The last component is a ridge solution at the shift in `shifts`, far below that of B. On
        # wide data, a small shift leaves it close to the null directions, and very slow to find.
        # So rule out each shrinkage whose shift is less than the fold's passes could reach.
        within, least = self._reduction.within, fold.least_shrinkage
        if self._least_affordable and self._k < len(training.means) and is_wide(within.statistics):
            is_held = shifts / training.target * (1 - least) >= least * (1 - shrinkages)
            self._ruled_out += shrinkages[~is_held].tolist()

    def _reduced(
        self, splits: list[Split], shrinkages: Array
    ) -> Iterator[tuple[ReducedSplit, Labels]]:
        """Yields each split in the eigenvectors of its S_W. `within` is then the eigenvalues."""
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
            if isinstance(held := split.held_out, Fold):
                labels = Labels(codes, weights * held.period[codes], self._copies.cases(weights))
            else:
                labels = Labels(codes, weights, self._copies.cases(weights, held), split.groups)
            rows = matmul(fold.rows[known], axes)
            yield fold._replace(training=training, rows=rows), labels.among(known)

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
        """Returns the trace ratio's solver for S_W = diag(variances) and S_B = factor factor'."""
        return RatioPath(variances, np.asfortranarray(factor), min(self._k, len(variances)))


def _log_likelihoods(products: Array, means: Array, slopes: Array) -> Array:
    """Returns x'w - m'w / 2 for each class's mean m and slopes w, given the `products` x'w."""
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

    The training S_W may be the whole S_W less the held-out rows' part. So the rounding level, below
    which an eigenvalue counts as zero, allows for the size of those rows too.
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

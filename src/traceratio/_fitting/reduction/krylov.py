"""The matrix-free reduction: a Krylov space for each fold, and an iterative solve at the end."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._linalg import EPS, Array
from ..._linalg.null_space import ITERATE_NOISE, null_directions
from ..._operators.operator import Operator
from ..._operators.shrinkage import squared_norm
from ..._operators.within import WithinScatter, is_wide
from ..._problem.checks import SingularError
from ..._problem.options import Options
from ..._problem.problem import Criterion
from ..._runtime.threads import matmul
from ..target import Target
from .base import Components, ReducedScatter, ReducedSplit, Reduction, Split
from .krylov_space import KrylovSpace
from .on_rows import components_on_rows, lifted

# For data in less than double precision, the noise level of a null direction is raised by this
# factor, since arithmetic before the fit adds to the rounding of storage.
_ROUNDED_MARGIN = 10
# Products seldom find a direction with less than this share of its columns' variance.
_LEAST_RESOLVED_VARIANCE = 1e-4
# Up to this many null directions can be found by extra solves, and excluded.
_MOST_NULL_DIRECTIONS = 512


class KrylovReduction(Reduction):
    """Works on the rows themselves, or on a compressed copy if they are sparse.

    `units` holds a factor for each column, which the copy applies. A factor of zero drops the
    column, with or without a copy. `gram`, if given, builds the Gram reduction, which takes over
    from a solve that finds a null direction or has not converged in `max_passes` passes.
    """

    def __init__(
        self,
        within: WithinScatter,
        criterion: Criterion,
        target: Target,
        units: Array,
        gram: Callable[[], Reduction] | None = None,
        max_passes: float = np.inf,
    ) -> None:
        self.criterion, self.gram, self.max_passes = criterion, gram, max_passes
        self.within, self.target, self.varying = within, target.values, units > 0
        self._least_variance = within.statistics.least_variance
        self._lift: Callable[[Array], Array] = lambda vectors: vectors * (units > 0)[:, None]
        if within.solves_shifted:
            self._compress(target, units)
        self.max_components = min(int(self.varying.sum()), within.statistics.n_rows - 1)

    def _compress(self, target: Target, units: Array) -> None:
        """Replaces `within` by a copy in fewer columns, and `_lift` by the map back to X's."""
        is_standardised = self.is_fisher and not target.is_flat
        self.within, basis = self.within.compressed(units, is_standardised or target.is_flat)
        self.varying, self._lift = np.ones(self.within.size, bool), basis.dot
        if not target.is_flat:
            self.target = 1.0 if is_standardised else basis.T @ target.values

    def least_variance(self) -> float:
        return _LEAST_RESOLVED_VARIANCE * self._least_variance

    def squared_norm(self) -> float:
        return squared_norm(self.within, self.target)

    def split(self, split: Split, shrinkages: Array) -> ReducedSplit | None:
        assert self.within.rows is not None
        rows, held = split.of(self.within.rows)
        statistics = rows.statistics()
        if not statistics.n_rows or not statistics.total_variances[self.varying].any():
            return None
        is_standardised = self.is_fisher and isinstance(self.target, np.ndarray)
        units = self.varying / np.sqrt(self.target if is_standardised else 1)
        target = 1.0 if is_standardised else self.target
        space = KrylovSpace(WithinScatter(statistics, rows), units, target)
        least_shrinkage = space.grow(shrinkages)
        if not space.basis.size:  # the training rows are all of one class
            return None
        vectors = space.basis if (units == 1).all() else space.basis * units[:, None]
        scores, codes, weights = held.projected(vectors, statistics.mean)
        if not len(codes):
            return None
        means = matmul(statistics.offsets, vectors)
        if (is_absent := statistics.counts == 0).any():  # it can still be a held-out row's rival
            means[is_absent] = matmul(self.within.statistics.offsets[is_absent], vectors)
        reduced_target = space.target if isinstance(target, np.ndarray) else target
        training = ReducedScatter(space.within, means, statistics.weights, reduced_target)
        return ReducedSplit(training, scores, codes, weights, least_shrinkage)

    def components(self, shrinkage: float, k: int, options: Options) -> Components:
        k = min(k, self.max_components)
        if not self.is_fisher and isinstance(self.target, np.ndarray) and shrinkage:
            # A part along a null direction would lower V'TV, though no component need be null.
            if not is_wide(self.within.statistics):
                return self._beside_null_space(shrinkage, k, options)
            found = self._solve(shrinkage, k, options)
            return replace(lifted(found, self._lift), has_null_directions=True)
        may_use_gram = self.gram is not None and options.method == "auto" and not options.max_iter
        max_passes = self.max_passes if may_use_gram else np.inf
        # Fisher's components with any shrinkage have no part along a null direction.
        may_be_null = not (self.is_fisher and shrinkage)
        try:
            limited = replace(options, callback=lambda now: now.n_passes > max_passes)
            found = self._solve(shrinkage, k, limited)
            is_slow = not found.result.converged and found.result.n_passes > max_passes
            if not (is_slow or (may_be_null and self._null_directions(found).size)):
                return lifted(found, self._lift)
        except SingularError:
            if not may_be_null or is_wide(self.within.statistics):
                raise
        if self.gram is not None:
            return self.gram().components(shrinkage, k, options)
        return self._beside_null_space(shrinkage, k, options)

    def _beside_null_space(self, shrinkage: float, k: int, options: Options) -> Components:
        """Returns the components that are orthogonal to the null directions that can be found."""
        null = self._null_space(k, options)
        k = min(k, int(self.varying.sum()) - null.shape[1])
        found = self._solve(shrinkage, k, options, null)
        has_null_directions = bool(self._null_directions(found).size)
        return replace(lifted(found, self._lift), has_null_directions=has_null_directions)

    def _solve(
        self, shrinkage: float, k: int, options: Options, excluded: Array | None = None
    ) -> Components:
        """Returns k components for the fit's own criterion and target, not yet lifted."""
        return components_on_rows(
            self.within, self.varying, self.criterion, shrinkage, self.target, k, options, excluded
        )

    def _null_directions(self, found: Components) -> Array:
        """Returns the directions within the components' span along which the rows do not vary."""
        H, variances = (
            self.within.statistics.between_factor,
            self.within.statistics.within_variances,
        )
        noise = Operator(self.within).noise(variances) + ITERATE_NOISE * variances
        margin = _ROUNDED_MARGIN if self.within.precision > EPS else 1

        def times_total(V: Array) -> Array:
            return (self.within.apply(V) + matmul(H, matmul(H.T, V))) / margin

        return null_directions(found.result.vectors, times_total, variances, noise)

    def _null_space(self, k: int, options: Options) -> Array:
        """Returns an orthonormal basis of the null directions that extra solves can find.

        They all tie, so a trace ratio with components to spare finds many at once. The search stops
        once it has `_MOST_NULL_DIRECTIONS`, and is skipped if the varying columns outnumber the
        rows by at least that number.
        """
        statistics, size = self.within.statistics, int(self.varying.sum())
        options = replace(options, method="accelerated", rtol=None, atol=0.0, max_iter=None)
        target = float(statistics.within_variances.mean() or statistics.total_variances.mean())
        shrinkage = _LEAST_RESOLVED_VARIANCE  # which keeps B definite, and hides nothing
        null = np.empty((self.within.size, 0))
        if size - statistics.n_rows >= _MOST_NULL_DIRECTIONS:
            return null
        while null.shape[1] < min(_MOST_NULL_DIRECTIONS, size - 1):
            count = min(k + statistics.n_classes + null.shape[1], size - null.shape[1])
            found = components_on_rows(
                self.within,
                self.varying,
                "trace_ratio",
                shrinkage,
                target,
                count,
                options,
                null,
            )
            if not (more := self._null_directions(found)).size:
                break
            null = np.linalg.qr(np.hstack([null, more]))[0]
        return null

"""Rows of a NumPy array of any real type and layout. Every kernel centres them in float64.

A product with up to 28 vectors (40 with AVX-512) is fused, and wider blocks go to BLAS on packed
panels. MSVC lacks vector types, so its kernel is scalar and fuses only single vectors.

Up to 256 columns (32 with the baseline kernel), S_W is summed by our own float64 tiles, since BLAS
would spend most of its time packing. More columns go to `dsyrk` on packed panels, or to `ssyrk` for
a matrix that will be refined. Its columns are then scaled by powers of two, and its sum moves to
float64 every 8,192 rows.

8-bit integers are summed exactly: by integer products (`_core/native/bytes.c`) with AVX2 or VNNI,
and elsewhere by `ssyrk`, over 1,024 rows at a time.
"""

from functools import partial

import numpy as np

from .._core.products.sweeps import DenseSweeps, census, move_to_means, subtract_symmetrised
from .._linalg import Array
from .._runtime import threads
from .._runtime.caching import cached_property
from .._runtime.resources import CACHED_BYTES
from .rows import LocalRows, Storage
from .statistics import ClassStatistics

# Rows are grouped by class only within windows of this size, so that a file is read in order.
_WINDOW_BYTES = 1 << 23
# Fewer rows than this do not repay rearranging a block for our own kernels.
_FEWEST_FUSED_ROWS = 64
# Rows to a class from which summing bytes exactly repays taking the class means out afterwards.
_BYTE_GRAM_CLASS_ROWS = 32


class DenseRows(LocalRows):
    """The rows of an array, read in place by whichever kernel suits its layout."""

    may_be_copied = True

    @property
    def storage(self) -> Storage:
        n_rows, size = len(self.active), self.n_features
        return Storage("dense", n_rows, size, n_rows * size, is_bytes=self.X.itemsize == 1)

    def statistics(self) -> ClassStatistics:
        counts, weights, heaviest = census(self.codes, self.weights, self.n_classes)
        # One pass, about a row of each class: nothing cancels, and constants come out exactly.
        origins = self.X[heaviest] if len(self.X) else np.zeros((self.n_classes, self.n_features))
        means = np.ascontiguousarray(origins, np.float64)
        sums, squares = self._sweeps(means, self._summing_order).moments()
        move_to_means(means, squares, sums, weights)
        return ClassStatistics(counts, weights, means, squares, self.precision, self.has_fractions)

    def product(self, block: Array, statistics: ClassStatistics) -> Array:
        sweeps = self._sweeps(statistics.means, self._by_class)
        if block.shape[1] <= sweeps.widest_fused:
            if sweeps.contiguous_rows:
                return sweeps.row_product(block)
            if sweeps.contiguous_columns and statistics.near_common_mean:
                product = self._column_product(sweeps, block, statistics)
                # That kernel also reads rows of weight zero, which may hold anything.
                if np.isfinite(product).all():
                    return product
        return sweeps.panel_product(block)

    def gram(self, statistics: ClassStatistics) -> Array:
        sweeps = self._sweeps(statistics.means, self._in_turn)
        has_large_classes = len(self.X) >= _BYTE_GRAM_CLASS_ROWS * self.n_classes
        if sweeps.suits_byte_gram and has_large_classes:
            return self._symmetric_gram(partial(self._byte_gram, statistics))
        return self._symmetric_gram(sweeps.gram)

    def float32_gram(self, statistics: ClassStatistics) -> Array:
        sweeps = self._sweeps(statistics.means, self._in_turn)
        if sweeps.short_rows:
            return self._symmetric_gram(sweeps.gram)
        return self._symmetric_gram(partial(sweeps.float32_gram, *_typical_sizes(statistics)))

    def power_sums(self, scale: Array, by_class: bool, statistics: ClassStatistics) -> Array:
        return self._sweeps(statistics.means, self._summing_order).power_sums(scale, by_class)

    def fourth_moment(self, scale: Array, statistics: ClassStatistics) -> float:
        return self._sweeps(statistics.means, self._in_turn).fourth_moment(scale)

    def sample(self, count: int, draw: int, statistics: ClassStatistics) -> Array:
        chosen = self.active
        if count < len(chosen):
            # A fixed shuffle rather than a stride, which could fall in step with the data.
            shuffled = np.random.default_rng(0).permutation(chosen)
            chosen = np.sort(shuffled[draw * count : (draw + 1) * count])
        rows = self._sweeps(statistics.means, chosen).copy()
        weights = np.ones(len(chosen)) if self.weights is None else self.weights[chosen]
        rows *= np.sqrt(weights / weights.sum())[:, None]
        return rows

    def centred(self, statistics: ClassStatistics) -> tuple[Array, Array, Array]:
        return self._sweeps(statistics.means, self._in_turn).copy(), *self._active_labels()

    def scores(self, block: Array, centre: Array) -> Array:
        sweeps = self._unlabelled_sweeps(centre)
        width = block.shape[1]
        if len(self.X) >= _FEWEST_FUSED_ROWS and width <= sweeps.widest_fused:
            # Each score ends in a sum across a register, which wide blocks repay only on long rows.
            if sweeps.contiguous_rows and width <= max(self.n_features // 12, 16):
                return sweeps.row_scores(block)
            if sweeps.contiguous_columns and self.weights is None:
                return sweeps.column_scores(block)
        return sweeps.panel_scores(block)

    def combination(self, scores: Array, centre: Array) -> Array:
        return self._unlabelled_sweeps(centre).combination(scores)

    @property
    def _in_turn(self) -> Array | None:
        """The rows with weight in their stored order, or None for all rows."""
        return None if self.weights is None else self.active

    @property
    def _summing_order(self) -> Array | None:
        """The order for sums by class: as stored if all the sums stay in cache, else by class."""
        is_cached = 8 * self.n_classes * self.n_features <= CACHED_BYTES
        return self._in_turn if is_cached else self._by_class

    @cached_property
    def _by_class(self) -> Array | None:
        """The rows with weight, sorted by class within windows, so that neighbours share a mean.

        If the entries of a row are not contiguous, it is `_in_turn`.
        """
        if self.X.strides[1] != self.X.itemsize:
            return self._in_turn
        window = max(_WINDOW_BYTES // (self.n_features * self.X.itemsize), 64 * self.n_classes)
        keys = self.active // window * self.n_classes + self.codes[self.active]
        keys = keys.astype(np.min_scalar_type(keys.max(initial=0)))  # short keys sort by radix
        return self.active[np.argsort(keys, kind="stable")]

    def _sweeps(self, centres: Array, order: Array | None) -> DenseSweeps:
        """Returns the passes over the rows `order`, each less its class's row of `centres`."""
        return DenseSweeps(self.X, order, self.codes, self.weights, centres, threads.count())

    def _unlabelled_sweeps(self, centre: Array) -> DenseSweeps:
        """Returns the passes over the rows with weight, all less one centre and unweighted."""
        return DenseSweeps(self.X, self._in_turn, None, None, centre[None], threads.count())

    def _byte_gram(self, statistics: ClassStatistics, most_accumulators: int) -> Array:
        """Returns the lower triangle of `gram` for unweighted 8-bit integers.

        It sums exactly about the middle of the type's range, moves to the rounded class means, and
        then to the means themselves. The last step loses at most one bit, as the standard deviation
        of integers is at least the distance from their mean to the nearest integer.
        """
        middle = np.full_like(statistics.means, 128 if self.X.dtype.kind == "u" else 0)
        whole, counts = statistics.means.round(), self.class_sizes()[0][:, None]
        sums = self._sweeps(whole, self._in_turn).moments()[0]
        gram = self._sweeps(middle, self._in_turn).byte_gram(most_accumulators)
        shift, fraction = whole - middle, statistics.means - whole
        for step, midway in ((shift, counts / 2 * shift), (fraction, -counts / 2 * fraction)):
            subtract_symmetrised(gram, sums + midway, np.ascontiguousarray(step))
        return gram

    def _column_product(
        self, sweeps: DenseSweeps, block: Array, statistics: ClassStatistics
    ) -> Array:
        """Returns `product` for contiguous columns.

        The kernel centres on the overall mean m. With t = w d' block for each row of class c, the
        product is the sum of (x - m) t, less the sum of (m_c - m) t.
        """
        offsets = statistics.means - statistics.mean
        product, totals = sweeps.column_product(
            block, statistics.mean, threads.matmul(offsets, block)
        )
        left_over = self.active[self.active >= sweeps.n_column_rows]
        product += self._sweeps(statistics.means, left_over).panel_product(block)
        return product - threads.matmul(offsets.T, totals)


def _typical_sizes(statistics: ClassStatistics) -> tuple[Array, float]:
    """Returns each column's spread as a power of two, which scales exactly, and a mean weight."""
    spreads = np.sqrt(np.abs(statistics.squares)) / np.sqrt(statistics.total_weight)
    return np.ldexp(1.0, np.frexp(spreads)[1]), statistics.total_weight / statistics.counts.sum()

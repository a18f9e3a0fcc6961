/* Sums of powers of centred, contiguous rows. */
#ifndef TR_MOMENTS_H
#define TR_MOMENTS_H

#include "visits.h"

/* Rows that share each load and store of the sums of squares. */
enum { MOMENT_ROWS = 4 };

INLINE void add_moments(const tr_dense *X, ptrdiff_t first, ptrdiff_t later_first, double *sums,
                        double *squares, const int dtype, const int n) {
    const ptrdiff_t p = X->n_columns, size = item_size(dtype);
    const char *items[MOMENT_ROWS], *later[MOMENT_ROWS];
    const double *centres[MOMENT_ROWS];
    double *class_sums[MOMENT_ROWS], weights[MOMENT_ROWS];
    UNROLL for (int r = 0; r < n; r++) {
        const ptrdiff_t of_class = code_at(X, first + r) * p;
        items[r] = items_at(X, first + r), later[r] = items_at(X, later_first + r);
        centres[r] = X->centres + of_class, class_sums[r] = sums + of_class;
        weights[r] = weight_at(X, first + r);
    }
    ptrdiff_t at = 0;
    for (; at + LANES <= p; at += LANES) {
        vec square = splat(0);
        UNROLL for (int r = 0; r < n; r++) {
            PREFETCH(later[r] + at * size);
            const vec d = load_items(items[r] + at * size, dtype) - load(centres[r] + at);
            const vec weighted = d * weights[r];
            store(class_sums[r] + at, load(class_sums[r] + at) + weighted);
            square += weighted * d;
        }
        store(squares + at, load(squares + at) + square);
    }
    for (; at < p; at++) {
        double square = 0;
        UNROLL for (int r = 0; r < n; r++) {
            const double d = read_item(items[r] + at * size, dtype) - centres[r][at];
            class_sums[r][at] += weights[r] * d, square += weights[r] * d * d;
        }
        squares[at] += square;
    }
}

INLINE void moments_of(const tr_dense *rows, ptrdiff_t count, double *sums, double *squares,
                       const int dtype) {
    const tr_dense copy = *rows, *X = &copy; /* which no store to the sums can alias */
    const ptrdiff_t lookahead = MOMENT_ROWS - 1 + rows_ahead(X->n_columns * item_size(dtype));
    ptrdiff_t i = 0;
    for (; i + MOMENT_ROWS <= count; i += MOMENT_ROWS)
        add_moments(X, i, least(i + lookahead, count - MOMENT_ROWS), sums, squares, dtype,
                    MOMENT_ROWS);
    for (; i < count; i++) add_moments(X, i, i, sums, squares, dtype, 1);
}

static void moments(const tr_dense *X, ptrdiff_t count, double *sums, double *squares) {
    WITH_SWEPT_TYPE(X->dtype, moments_of, X, count, sums, squares)
}

INLINE void power_sums_of(const tr_dense *rows, ptrdiff_t count, const double *scale,
                          ptrdiff_t stride, double *sums, const int dtype) {
    const tr_dense copy = *rows, *X = &copy;
    const ptrdiff_t p = X->n_columns, size = item_size(dtype), lookahead = rows_ahead(p * size);
    for (ptrdiff_t i = 0; i < count; i++) {
        const char *row = items_at(X, i), *later = items_at(X, least(i + lookahead, count - 1));
        const double *centre = X->centres + code_at(X, i) * p, weight = weight_at(X, i);
        double *second = sums + code_at(X, i) * stride, *third = second + p, *fourth = third + p;
        ptrdiff_t at = 0;
        for (; at + LANES <= p; at += LANES) {
            PREFETCH(later + at * size);
            const vec d = load(scale + at) * (load_items(row + at * size, dtype) - load(centre + at));
            const vec square = d * d * weight;
            store(second + at, load(second + at) + square);
            store(third + at, load(third + at) + square * d);
            store(fourth + at, load(fourth + at) + square * d * d);
        }
        for (; at < p; at++) {
            const double d = scale[at] * (read_item(row + at * size, dtype) - centre[at]);
            const double square = d * d * weight;
            second[at] += square, third[at] += square * d, fourth[at] += square * d * d;
        }
    }
}

static void power_sums(const tr_dense *X, ptrdiff_t count, const double *scale, ptrdiff_t stride,
                       double *sums) {
    WITH_SWEPT_TYPE(X->dtype, power_sums_of, X, count, scale, stride, sums)
}

/* The sum of t_i t_j over i < j, with t = scale * d^2. Each term meets the sum of those before it,
 * so nothing cancels when one of them dominates. */
INLINE double pair_sum(const char *row, const char *later, const double *centre,
                       const double *scale, ptrdiff_t p, const int dtype) {
    const ptrdiff_t size = item_size(dtype);
    vec sums[2] = {splat(0), splat(0)}, pairs[2] = {splat(0), splat(0)};
    ptrdiff_t at = 0;
    while (at + 2 * LANES <= p)
        UNROLL for (int half = 0; half < 2; half++, at += LANES) {
            if (half == 0 || LANES * size >= 64) PREFETCH(later + at * size);
            const vec d = load_items(row + at * size, dtype) - load(centre + at);
            const vec term = d * load(scale + at) * d;
            pairs[half] += term * sums[half], sums[half] += term;
        }
    double lanes[LANES], sum = 0, total = sum_lanes(pairs[0] + pairs[1] + sums[0] * sums[1]);
    store(lanes, sums[0] + sums[1]);
    UNROLL for (int l = 0; l < LANES; l++) total += lanes[l] * sum, sum += lanes[l];
    for (; at < p; at++) {
        const double d = read_item(row + at * size, dtype) - centre[at], term = d * scale[at] * d;
        total += term * sum, sum += term;
    }
    return total;
}

INLINE void fourth_moment_of(const tr_dense *X, ptrdiff_t count, const double *scale,
                             double *total, const int dtype) {
    const ptrdiff_t p = X->n_columns, lookahead = rows_ahead(p * item_size(dtype));
    for (ptrdiff_t i = 0; i < count; i++)
        *total += weight_at(X, i) *
                  pair_sum(items_at(X, i), items_at(X, least(i + lookahead, count - 1)),
                           X->centres + code_at(X, i) * p, scale, p, dtype);
}

static double fourth_moment(const tr_dense *X, ptrdiff_t count, const double *scale) {
    double total = 0;
    WITH_SWEPT_TYPE(X->dtype, fourth_moment_of, X, count, scale, &total)
    return 2 * total;
}

#endif

/* Sums of powers of centred, contiguous rows. */
#ifndef TR_MOMENTS_H
#define TR_MOMENTS_H

#include "simd.h"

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

INLINE void fourth_moment_of(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end,
                             const double *scale, double *total, const int dtype) {
    const ptrdiff_t p = X->n_columns, lookahead = rows_ahead(p * item_size(dtype));
    for (ptrdiff_t i = begin; i < end; i++) {
        const ptrdiff_t row = X->order[i], later = X->order[least(i + lookahead, end - 1)];
        *total += (X->weights ? X->weights[row] : 1) *
                  pair_sum(X->data + row * X->row_stride, X->data + later * X->row_stride,
                           X->centres + X->codes[row] * p, scale, p, dtype);
    }
}

static double row_fourth_moment(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end,
                                const double *scale) {
    double total = 0;
    WITH_SWEPT_TYPE(X->dtype, fourth_moment_of, X, begin, end, scale, &total)
    return 2 * total;
}

static double packed_fourth_moment(const double *row, const double *zeros, const double *scale,
                                   ptrdiff_t p) {
    return 2 * pair_sum((const char *)row, (const char *)row, zeros, scale, p, TR_F64);
}

#endif

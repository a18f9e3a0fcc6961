/* The product with compressed sparse rows. */
#ifndef TR_CSR_H
#define TR_CSR_H

#include "simd.h"

/* Entries ahead whose rows of V and W are fetched. */
enum { CSR_LOOKAHEAD = 24 };

INLINE ptrdiff_t read_index(const void *indices, ptrdiff_t at, const int wide) {
    return wide ? (ptrdiff_t)((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

/* to += factor * from */
INLINE void add_multiple(double *to, double factor, const double *from, const int width) {
    if (width % LANES == 0)
        UNROLL for (int l = 0; l < width; l += LANES)
            store(to + l, load(to + l) + splat(factor) * load(from + l));
    else
        UNROLL for (int l = 0; l < width; l++) to[l] += factor * from[l];
}

INLINE void csr_strip(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                      const int dtype, const int wide, const int width) {
    const ptrdiff_t size = item_size(dtype);
    const ptrdiff_t final = read_index(X->indptr, end, wide) - 1;
    const char *values = X->values;
    const void *indices = X->indices;
    for (ptrdiff_t row = begin; row < end; row++) {
        const double weight = X->weights ? X->weights[row] : 1;
        if (weight == 0) continue;
        const ptrdiff_t first = read_index(X->indptr, row, wide);
        const ptrdiff_t last = read_index(X->indptr, row + 1, wide);
        const double *in = job->in;
        double *out = job->out, score[TR_STRIP] = {0};
        for (ptrdiff_t at = first; at < last; at++) {
            const ptrdiff_t later = read_index(indices, least(at + CSR_LOOKAHEAD, final), wide);
            const ptrdiff_t now = read_index(indices, at, wide) * width;
            const double x = read_item(values + at * size, dtype);
            PREFETCH(in + later * width);
            PREFETCH(out + now);
            add_multiple(score, x, in + now, width);
        }
        const ptrdiff_t of_class = X->codes[row] * width;
        UNROLL for (int l = 0; l < width; l++) {
            score[l] = weight * (score[l] - job->offsets[of_class + l]);
            job->totals[of_class + l] += score[l];
        }
        for (ptrdiff_t at = first; at < last; at++) {
            double *now = out + read_index(indices, at, wide) * width;
            add_multiple(now, read_item(values + at * size, dtype), score, width);
        }
    }
}

INLINE void csr_product_of(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                           const int wide, const int dtype) {
    switch (job->width) {
    case 1: csr_strip(X, begin, end, job, dtype, wide, 1); break;
    case 2: csr_strip(X, begin, end, job, dtype, wide, 2); break;
    case 4: csr_strip(X, begin, end, job, dtype, wide, 4); break;
    default: csr_strip(X, begin, end, job, dtype, wide, TR_STRIP);
    }
}

static void csr_product(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job) {
    if (X->wide_indices) {
        WITH_SWEPT_TYPE(X->dtype, csr_product_of, X, begin, end, job, 1)
    } else {
        WITH_SWEPT_TYPE(X->dtype, csr_product_of, X, begin, end, job, 0)
    }
}

#endif

/* Panels of centred rows, from an X of any layout and type. */
#ifndef TR_PACKING_H
#define TR_PACKING_H

#include "simd.h"

INLINE void pack_of(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *panel,
                    const int dtype) {
    const ptrdiff_t p = X->n_columns, size = item_size(dtype), stride = X->column_stride;
    /* Strided columns go a few at a time, so that each cache line of X is read only once. */
    const ptrdiff_t chunk = stride == size ? p : 8;
    for (ptrdiff_t first = 0; first < p; first += chunk)
        for (ptrdiff_t i = begin; i < end; i++) {
            const ptrdiff_t last = least(first + chunk, p);
            const char *row = X->data + X->order[i] * X->row_stride;
            const double *centre = X->centres + X->codes[X->order[i]] * p;
            double *out = panel + (i - begin) * p;
            ptrdiff_t at = first;
            if (stride == size) {
                const char *later = X->data + X->order[least(i + 1, end - 1)] * X->row_stride;
                for (; at + LANES <= last; at += LANES) {
                    PREFETCH(later + at * size);
                    store(out + at, load_items(row + at * size, dtype) - load(centre + at));
                }
            } else {
                PREFETCH((uintptr_t)row + (uintptr_t)((last + (i & 7)) * stride));
                if (last - first == 8) {
                    double items[8];
                    UNROLL for (int l = 0; l < 8; l++)
                        items[l] = read_item(row + (at + l) * stride, dtype);
                    UNROLL for (int l = 0; l < 8; l++) items[l] -= centre[at + l];
                    memcpy(out + at, items, sizeof items);
                    continue;
                }
            }
            for (; at < last; at++) out[at] = read_item(row + at * stride, dtype) - centre[at];
        }
}

static void pack(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *panel) {
#define CASE(dtype) case dtype: pack_of(X, begin, end, panel, dtype); break;
    switch (X->dtype) {
        CASE(TR_F64) CASE(TR_F32) CASE(TR_U8) CASE(TR_I8) CASE(TR_U16)
        CASE(TR_I16) CASE(TR_U32) CASE(TR_I32) CASE(TR_U64) CASE(TR_I64)
    }
#undef CASE
}

static double scaled_square(const double *x, const double *scale, ptrdiff_t n) {
    vec sum = splat(0);
    ptrdiff_t at = 0;
    for (; at + LANES <= n; at += LANES) sum += load(x + at) * load(x + at) * load(scale + at);
    double total = sum_lanes(sum);
    for (; at < n; at++) total += x[at] * x[at] * scale[at];
    return total;
}

#endif

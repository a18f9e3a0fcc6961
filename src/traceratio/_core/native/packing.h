/* Copies of a few rows of X, in the forms that other loops read. */
#ifndef TR_PACKING_H
#define TR_PACKING_H

#include <math.h>
#include <stdlib.h>

#include "visits.h"

/* Strided columns go this many at a time, so that each cache line of X is read only once. */
enum { STRIP = 8 };

/* Adding this and taking it away leaves a multiple of 2^-40, whose products are never denormal. */
static const double QUANTISER = 0x1.8p12;

INLINE void gather_of(const tr_dense *rows, ptrdiff_t count, double *panel, const int dtype) {
    const tr_dense copy = *rows, *X = &copy; /* which no store to the panel can alias */
    const ptrdiff_t p = X->n_columns, stride = X->column_stride;
    /* Rows that lie apart go one by one. Otherwise each column is read in a long run. */
    const ptrdiff_t run = llabs(X->row_stride) > llabs(stride) ? 1 : count;
    if (stride == item_size(dtype)) { /* a loop that compilers vectorise */
        for (ptrdiff_t i = 0; i < count; i++) {
            const char *restrict items = items_at(X, i);
            double *restrict out = panel + i * p;
            for (ptrdiff_t at = 0; at < p; at++)
                out[at] = read_item(items + at * item_size(dtype), dtype);
        }
        return;
    }
    if (p < STRIP) {
        for (ptrdiff_t i = 0; i < count; i++)
            for (ptrdiff_t at = 0; at < p; at++)
                panel[i * p + at] = read_item(items_at(X, i) + at * stride, dtype);
        return;
    }
    for (ptrdiff_t begin = 0; begin < count; begin += run)
        for (ptrdiff_t next = 0; next < p; next += STRIP) {
            const ptrdiff_t first = least(next, p - STRIP); /* the last strip overlaps */
            for (ptrdiff_t i = begin; i < begin + run; i++) {
                const char *items = items_at(X, i) + first * stride;
                PREFETCH((uintptr_t)items + (uintptr_t)((STRIP + i % STRIP) * stride));
                UNROLL for (int l = 0; l < STRIP; l += LANES)
                    store(panel + i * p + first + l,
                          gather_items(items + l * stride, stride, dtype));
            }
        }
}

static void gather(const tr_dense *X, ptrdiff_t count, double *panel) {
    WITH_ANY_TYPE(X->dtype, gather_of, X, count, panel)
}

INLINE void put_vector(char *out, ptrdiff_t at, vec d, const double *scale, const int rounded) {
    if (rounded)
        store_floats((float *)out + at, d * load(scale + at) + QUANTISER - QUANTISER);
    else
        store((double *)out + at, d);
}

INLINE void pack_of(const tr_dense *rows, ptrdiff_t count, tr_packing form, char *out,
                    const int rounded, const int dtype) {
    const tr_dense copy = *rows, *X = &copy;
    const ptrdiff_t p = X->n_columns, size = item_size(dtype), lookahead = rows_ahead(p * size);
    const ptrdiff_t out_stride = form.stride * (rounded ? sizeof(float) : sizeof(double));
    const int weighted = X->weights && form.unit_weight;
    for (ptrdiff_t i = 0; i < count; i++, out += out_stride) {
        const char *items = items_at(X, i), *later = items_at(X, least(i + lookahead, count - 1));
        const double *centre = X->centres + code_at(X, i) * p;
        const double root = weighted ? sqrt(weight_at(X, i) / form.unit_weight) : 1;
        if (p < LANES) {
            for (ptrdiff_t at = 0; at < p; at++) {
                const double d = (read_item(items + at * size, dtype) - centre[at]) * root;
                if (rounded)
                    ((float *)out)[at] = (float)(d * form.scale[at] + QUANTISER - QUANTISER);
                else
                    ((double *)out)[at] = d;
            }
            continue;
        }
        for (ptrdiff_t next = 0; next < p; next += LANES) {
            const ptrdiff_t at = least(next, p - LANES); /* the last vector overlaps */
            PREFETCH(later + at * size);
            put_vector(out, at, (load_items(items + at * size, dtype) - load(centre + at)) * root,
                       form.scale, rounded);
        }
    }
}

static void pack(const tr_dense *X, ptrdiff_t count, const tr_packing *form, void *panel) {
    if (form->scale) {
        WITH_SWEPT_TYPE(X->dtype, pack_of, X, count, *form, panel, 1)
    } else {
        WITH_SWEPT_TYPE(X->dtype, pack_of, X, count, *form, panel, 0)
    }
}

#endif

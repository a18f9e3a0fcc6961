/* Panels of centred rows, from an X of any layout and type. */
#ifndef TR_PACKING_H
#define TR_PACKING_H

#include <math.h>

#include "simd.h"

/* Strided columns go this many at a time, so that each cache line of X is read only once. */
enum { STRIP = 8 };

/* Adding this and taking it away leaves a multiple of 2^-40, whose products are never denormal. */
static const double QUANTISER = 0x1.8p12;

/* One row on its way into a panel, of floats if they are `rounded`. */
typedef struct {
    const char *items;
    const double *centre, *scale;
    double root;
    void *out;
} packed_row;

INLINE packed_row take_row(const tr_dense *X, ptrdiff_t visit, const tr_rounding *rounding,
                           void *out, const int rounded) {
    const ptrdiff_t row = X->order[visit];
    return (packed_row){
        .items = X->data + row * X->row_stride,
        .centre = X->centres + X->codes[row] * X->n_columns,
        .scale = rounded ? rounding->scale : NULL,
        .root = rounded && X->weights ? sqrt(X->weights[row] / rounding->unit_weight) : 1,
        .out = out,
    };
}

INLINE void put_vector(const packed_row *row, ptrdiff_t at, vec x, const int rounded) {
    const vec d = x - load(row->centre + at);
    if (rounded)
        store_floats((float *)row->out + at,
                     d * load(row->scale + at) * row->root + QUANTISER - QUANTISER);
    else
        store((double *)row->out + at, d);
}

INLINE void put_item(const packed_row *row, ptrdiff_t at, double x, const int rounded) {
    const double d = x - row->centre[at];
    if (rounded)
        ((float *)row->out)[at] = (float)(d * row->scale[at] * row->root + QUANTISER - QUANTISER);
    else
        ((double *)row->out)[at] = d;
}

INLINE void pack_of(const tr_dense *rows, ptrdiff_t begin, ptrdiff_t end,
                    const tr_rounding *rounding, char *panel, const int rounded, const int dtype) {
    const tr_dense copy = *rows, *X = &copy; /* which no store to the panel can alias */
    const ptrdiff_t p = X->n_columns, size = item_size(dtype), stride = X->column_stride;
    const ptrdiff_t out_stride = p * (rounded ? sizeof(float) : sizeof(double));
    if (p < (stride == size ? LANES : STRIP)) {
        for (ptrdiff_t i = begin; i < end; i++, panel += out_stride) {
            const packed_row row = take_row(X, i, rounding, panel, rounded);
            for (ptrdiff_t at = 0; at < p; at++)
                put_item(&row, at, read_item(row.items + at * stride, dtype), rounded);
        }
    } else if (stride == size) {
        const ptrdiff_t lookahead = rows_ahead(p * size);
        for (ptrdiff_t i = begin; i < end; i++, panel += out_stride) {
            const packed_row row = take_row(X, i, rounding, panel, rounded);
            const char *later = X->data + X->order[least(i + lookahead, end - 1)] * X->row_stride;
            for (ptrdiff_t at = 0; at < p - LANES; at += LANES) {
                PREFETCH(later + at * size);
                put_vector(&row, at, load_items(row.items + at * size, dtype), rounded);
            }
            /* The last vector overlaps the one before, as does the last strip below. */
            put_vector(&row, p - LANES, load_items(row.items + (p - LANES) * size, dtype), rounded);
        }
    } else {
        for (ptrdiff_t next = 0; next < p; next += STRIP) {
            const ptrdiff_t first = least(next, p - STRIP);
            char *out = panel;
            for (ptrdiff_t i = begin; i < end; i++, out += out_stride) {
                const packed_row row = take_row(X, i, rounding, out, rounded);
                PREFETCH((uintptr_t)row.items + (uintptr_t)((first + STRIP + i % STRIP) * stride));
                UNROLL for (int l = 0; l < STRIP; l += LANES)
                    put_vector(&row, first + l,
                               gather_items(row.items + (first + l) * stride, stride, dtype),
                               rounded);
            }
        }
    }
}

static void pack(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *panel) {
    WITH_ANY_TYPE(X->dtype, pack_of, X, begin, end, NULL, (char *)panel, 0)
}

static void pack_rounded(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end,
                         const tr_rounding *rounding, float *panel) {
    const tr_rounding copy = *rounding;
    WITH_ANY_TYPE(X->dtype, pack_of, X, begin, end, &copy, (char *)panel, 1)
}

#endif

/* Products of a slab of rows with a few vectors. A slab is column-major, and its number of rows,
 * a multiple of TR_SLAB_STEP, is also its stride. */
#ifndef TR_SLABS_H
#define TR_SLABS_H

#include "simd.h"

/* A tile holds this many registers of sums for each vector. */
enum { DEPTH = 3, LINE_BYTES = 64 };

/* Runs `call` with a constant N for tiles of nearly equal width, which cover `width` vectors. */
#if TILE == 8
#define WIDE_CASES(call) TILE_CASE(5, call) TILE_CASE(6, call) TILE_CASE(7, call) TILE_CASE(8, call)
#else
#define WIDE_CASES(call)
#endif
#define TILE_CASE(n, call) \
    case n: {              \
        enum { N = n };    \
        call;              \
    } break;
#define FOR_EACH_TILE(j, width, call)                                                   \
    for (ptrdiff_t j = 0, left = (width + TILE - 1) / TILE, n; left; j += n, left--)    \
        switch (n = (width - j) / left) {                                               \
            TILE_CASE(1, call) TILE_CASE(2, call) TILE_CASE(3, call) TILE_CASE(4, call) \
            WIDE_CASES(call)                                                            \
        }

/* Where the next slab is being fetched. The address may lie past the array. */
typedef struct {
    uintptr_t address;
    ptrdiff_t step;
} fetcher;

/* Spreads the next slab evenly over the steps of all tiles, so that arithmetic hides the wait. */
INLINE fetcher fetcher_for(const tr_slab *X, ptrdiff_t width) {
    const ptrdiff_t n_tiles = (width + TILE - 1) / TILE, bytes = DEPTH * LANES * 8;
    return (fetcher){(uintptr_t)X->entries + 8 * X->ahead,
                     X->ahead && width ? (bytes + n_tiles - 1) / n_tiles : 0};
}

INLINE void fetch_on(fetcher *next) {
    PREFETCH_FAR(next->address);
    UNROLL for (int at = LINE_BYTES; at < DEPTH * LANES * 8; at += LINE_BYTES)
        if (at < next->step) PREFETCH_FAR(next->address + at);
    next->address += next->step;
}

/* DEPTH registers of rows, from `column` on in X and from `out` on in the result. */
INLINE void combine_tile(const tr_slab *X, const double *column, const double *weight,
                         ptrdiff_t width, double *out, int adds, fetcher *next, const int n) {
    const ptrdiff_t rows = X->n_rows;
    vec sum[TILE][DEPTH];
    UNROLL for (int j = 0; j < n; j++)
        UNROLL for (int d = 0; d < DEPTH; d++)
            sum[j][d] = adds ? load(out + j * rows + d * LANES) : splat(0);
    for (ptrdiff_t left = X->n_columns; left; left--, column += rows, weight += width) {
        vec x[DEPTH];
        fetch_on(next);
        UNROLL for (int d = 0; d < DEPTH; d++) x[d] = load_once(column + d * LANES);
        UNROLL for (int j = 0; j < n; j++)
            UNROLL for (int d = 0; d < DEPTH; d++) sum[j][d] += x[d] * splat(weight[j]);
    }
    UNROLL for (int j = 0; j < n; j++)
        UNROLL for (int d = 0; d < DEPTH; d++) store(out + j * rows + d * LANES, sum[j][d]);
}

static void slab_combine(const tr_slab *X, const double *weights, ptrdiff_t width, double *out,
                         int adds) {
    fetcher next = fetcher_for(X, width);
    for (ptrdiff_t i = 0; i < X->n_rows; i += DEPTH * LANES)
        FOR_EACH_TILE(j, width,
                      combine_tile(X, X->entries + i, weights + j, width, out + j * X->n_rows + i,
                                   adds, &next, N))
}

/* Columns [first, first + DEPTH) of X. A short group repeats its last column. */
INLINE void overlap_tile(const tr_slab *X, ptrdiff_t first, const double *block, double *sums,
                         fetcher *next, const int n) {
    const ptrdiff_t rows = X->n_rows, count = least(DEPTH, X->n_columns - first);
    const double *columns[DEPTH];
    vec sum[TILE][DEPTH];
    UNROLL for (int d = 0; d < DEPTH; d++) {
        columns[d] = X->entries + (first + least(d, count - 1)) * rows;
        UNROLL for (int j = 0; j < n; j++) sum[j][d] = splat(0);
    }
    for (ptrdiff_t i = 0; i < rows; i += LANES) {
        vec x[DEPTH];
        fetch_on(next);
        UNROLL for (int d = 0; d < DEPTH; d++) x[d] = load_once(columns[d] + i);
        UNROLL for (int j = 0; j < n; j++) {
            const vec w = load_once(block + j * rows + i);
            UNROLL for (int d = 0; d < DEPTH; d++) sum[j][d] += x[d] * w;
        }
    }
    UNROLL for (int j = 0; j < n; j++)
        UNROLL for (int d = 0; d < DEPTH; d++) {
            if (d >= count) continue;
            double *total = sums + (j * X->n_columns + first + d) * LANES;
            store(total, load(total) + sum[j][d]);
        }
}

static void slab_overlaps(const tr_slab *X, const double *block, ptrdiff_t width, double *sums) {
    fetcher next = fetcher_for(X, width);
    for (ptrdiff_t first = 0; first < X->n_columns; first += DEPTH)
        FOR_EACH_TILE(j, width,
                      overlap_tile(X, first, block + j * X->n_rows, sums + j * X->n_columns * LANES,
                                   &next, N))
}

static double sum_of_squares(const double *x, ptrdiff_t count) {
    vec sum[DEPTH] = {0};
    for (ptrdiff_t i = 0; i < count; i += DEPTH * LANES)
        UNROLL for (int d = 0; d < DEPTH; d++)
            sum[d] += load(x + i + d * LANES) * load(x + i + d * LANES);
    return sum_lanes(sum[0] + sum[1] + sum[2]);
}

static void divide(double *x, ptrdiff_t count, const double *diagonal, double shift,
                   double margin) {
    for (ptrdiff_t i = 0; i < count; i++) {
        const double shifted = diagonal[i] + shift;
        x[i] /= (shifted > 0 ? shifted : 0) + margin;
    }
}

#endif

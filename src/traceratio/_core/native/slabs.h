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

/* Fetches as many bytes as one step of a tile reads. The address may lie past the array. */
INLINE uintptr_t fetch_on(uintptr_t address, ptrdiff_t step) {
    UNROLL for (int at = 0; at < DEPTH * LANES * 8; at += LINE_BYTES) PREFETCH_FAR(address + at);
    return address + step;
}

INLINE void combine_tile(const tr_slab *X, const double *weights, ptrdiff_t width, double *out,
                         int adds, int fetches, const int n) {
    const ptrdiff_t rows = X->n_rows, step = fetches && X->ahead ? DEPTH * LANES * 8 : 0;
    uintptr_t ahead = (uintptr_t)X->entries + 8 * (step ? X->ahead : 0);
    for (ptrdiff_t i = 0; i < rows; i += DEPTH * LANES) {
        vec sum[TILE][DEPTH];
        const double *column = X->entries + i, *weight = weights;
        UNROLL for (int j = 0; j < n; j++)
            UNROLL for (int d = 0; d < DEPTH; d++)
                sum[j][d] = adds ? load(out + j * rows + i + d * LANES) : splat(0);
        for (ptrdiff_t l = 0; l < X->n_columns; l++, column += rows, weight += width) {
            vec x[DEPTH];
            ahead = fetch_on(ahead, step);
            UNROLL for (int d = 0; d < DEPTH; d++) x[d] = load_once(column + d * LANES);
            UNROLL for (int j = 0; j < n; j++)
                UNROLL for (int d = 0; d < DEPTH; d++) sum[j][d] += x[d] * splat(weight[j]);
        }
        UNROLL for (int j = 0; j < n; j++)
            UNROLL for (int d = 0; d < DEPTH; d++) store(out + j * rows + i + d * LANES, sum[j][d]);
    }
}

static void slab_combine(const tr_slab *X, const double *weights, ptrdiff_t width, double *out,
                         int adds) {
    FOR_EACH_TILE(j, width, combine_tile(X, weights + j, width, out + j * X->n_rows, adds, !j, N))
}

/* Columns [first, first + DEPTH) of X. A short group repeats its last column. */
INLINE void overlap_tile(const tr_slab *X, ptrdiff_t first, const double *block, double *sums,
                         int fetches, const int n) {
    const ptrdiff_t rows = X->n_rows, count = least(DEPTH, X->n_columns - first);
    const ptrdiff_t step = fetches && X->ahead ? count * LANES * 8 : 0;
    uintptr_t ahead = (uintptr_t)(X->entries + first * rows) + 8 * (step ? X->ahead : 0);
    const double *columns[DEPTH];
    vec sum[TILE][DEPTH];
    UNROLL for (int d = 0; d < DEPTH; d++) {
        columns[d] = X->entries + (first + least(d, count - 1)) * rows;
        UNROLL for (int j = 0; j < n; j++) sum[j][d] = splat(0);
    }
    for (ptrdiff_t i = 0; i < rows; i += LANES) {
        vec x[DEPTH];
        ahead = fetch_on(ahead, step);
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
    FOR_EACH_TILE(j, width,
                  for (ptrdiff_t first = 0; first < X->n_columns; first += DEPTH)
                      overlap_tile(X, first, block + j * X->n_rows,
                                   sums + j * X->n_columns * LANES, !j, N))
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

/* The two register tiles of the dense product. A "line" is a contiguous row or column of X.
 * Arguments marked const int are constants at each call, so the loops over them unroll. */
#ifndef TR_TILES_H
#define TR_TILES_H

#include "simd.h"

enum { STEP = 2 * LANES, HALF_GROUP = TR_GROUP / 2 };

typedef struct {
    const char *lines[TR_GROUP];
    const double *centre;      /* rows: one mean that they share; columns: a value for each */
    uintptr_t ahead[TR_GROUP]; /* lines to fetch meanwhile; integers, as they may lie past X */
    ptrdiff_t pace;            /* bytes of those to fetch for each vector read */
    ptrdiff_t length;          /* a multiple of STEP */
} group;

INLINE vec centred(const group *g, int line, ptrdiff_t at, const int dtype, const int by_column) {
    vec centre = by_column ? splat(g->centre[line]) : load_once(g->centre + at);
    return load_items(g->lines[line] + at * item_size(dtype), dtype) - centre;
}

/* sums[line][j] (a vector each) += line . block[j] */
INLINE void dot_tile(const group *shared, const double *block, ptrdiff_t width, double *sums,
                     int fresh, const int dtype, const int by_column, const int n) {
    const group g = *shared;
    UNROLL for (int half = 0; half < 2; half++) {
        double *mine = sums + half * HALF_GROUP * width * LANES;
        vec sum[HALF_GROUP][TILE];
        UNROLL for (int r = 0; r < HALF_GROUP; r++)
            UNROLL for (int j = 0; j < n; j++)
                sum[r][j] = fresh ? splat(0) : load(mine + (r * width + j) * LANES);
        const double *column = block;
        for (ptrdiff_t at = 0, fetched = 0; at < g.length; at += LANES, fetched += g.pace) {
            PREFETCH(g.ahead[2 * half] + fetched);
            PREFETCH(g.ahead[2 * half + 1] + fetched);
            vec x[HALF_GROUP];
            UNROLL for (int r = 0; r < HALF_GROUP; r++)
                x[r] = centred(&g, half * HALF_GROUP + r, at, dtype, by_column);
            UNROLL for (int j = 0; j < n; j++) {
                vec v = load_once(column + j * LANES);
                UNROLL for (int r = 0; r < HALF_GROUP; r++) sum[r][j] += x[r] * v;
            }
            column += width * LANES;
        }
        UNROLL for (int r = 0; r < HALF_GROUP; r++)
            UNROLL for (int j = 0; j < n; j++) store(mine + (r * width + j) * LANES, sum[r][j]);
    }
}

/* block[j] += sum over lines of factors[j][line] * line */
INLINE void update_tile(const group *shared, const double *factors, ptrdiff_t width, double *block,
                        const int dtype, const int by_column) {
    const group g = *shared;
    /* With 16 registers there is room for one vector of each line, with 32 for two. */
    enum { SPAN = TILE / 4 };
    for (ptrdiff_t at = 0, fetched = 0; at < g.length; at += SPAN * LANES) {
        vec x[SPAN][TR_GROUP];
        UNROLL for (int s = 0; s < SPAN; s++, fetched += g.pace) {
            UNROLL for (int r = by_column ? 0 : 4; r < TR_GROUP; r++)
                PREFETCH(g.ahead[r] + fetched);
            UNROLL for (int r = 0; r < TR_GROUP; r++)
                x[s][r] = centred(&g, r, at + s * LANES, dtype, by_column);
        }
        for (ptrdiff_t j = 0; j < width; j++) {
            vec sum[SPAN];
            UNROLL for (int s = 0; s < SPAN; s++) sum[s] = load(block + (s * width + j) * LANES);
            UNROLL for (int r = 0; r < TR_GROUP; r++) {
                vec factor = splat(factors[j * TR_GROUP + r]);
                UNROLL for (int s = 0; s < SPAN; s++) sum[s] += x[s][r] * factor;
            }
            UNROLL for (int s = 0; s < SPAN; s++) store(block + (s * width + j) * LANES, sum[s]);
        }
        block += SPAN * width * LANES;
    }
}

/* Covers a block of any width with tiles of nearly equal width, which share the fetching. */
INLINE void dot_tiles(group g, const double *block, ptrdiff_t width, double *sums, int fresh,
                      const int dtype, const int by_column) {
    ptrdiff_t n_tiles = 1, share = 0;
    if (width > TILE) {
        n_tiles = (width + TILE - 1) / TILE;
        g.pace = (g.pace + n_tiles - 1) / n_tiles;
        share = g.length * item_size(dtype) / n_tiles;
    }
    for (ptrdiff_t j = 0, n; n_tiles > 0; j += n, n_tiles--) {
        n = n_tiles == 1 ? width - j : (width - j) / n_tiles;
#define CASE(N)                                                                                \
    case N:                                                                                    \
        dot_tile(&g, block + j * LANES, width, sums + j * LANES, fresh, dtype, by_column, N); \
        break;
        switch (n) {
            CASE(1) CASE(2) CASE(3) CASE(4)
#if TILE == 8
            CASE(5) CASE(6) CASE(7) CASE(8)
#endif
        }
#undef CASE
        for (int r = 0; r < TR_GROUP; r++) g.ahead[r] += share;
    }
}

#endif

/* The two register tiles of the dense product. A "line" is a contiguous row or column of X.
 * Arguments marked const int are constants at each call, so the loops over them unroll. */
#ifndef TR_TILES_H
#define TR_TILES_H

#include "simd.h"

/* SPAN is how many vectors of each line of a group fit in registers at once. */
enum { STEP = 2 * LANES, HALF_GROUP = TR_GROUP / 2, SPAN = TILE / 4 };

typedef struct {
    const char *lines[TR_GROUP];
    const double *centre;      /* rows: one mean that they share; columns: a value for each */
    uintptr_t ahead[TR_GROUP]; /* lines to fetch meanwhile; integers, as they may lie past X */
    ptrdiff_t length;          /* a multiple of STEP */
} group;

/* What a sweep fetches while it works. */
enum {
    ROWS,      /* the next panel's rows: two thirds during the dot products, a third after */
    WIDE_ROWS, /* every line of the next group, in both phases, as panels outgrow the cache */
    COLUMNS,   /* likewise */
};

/* sums[line][j] (a vector each) += line . block[j], for one half of the group */
INLINE void dot_tile(const group *g, int half, const double *block, ptrdiff_t width, double *sums,
                     int fresh, const int dtype, const int kind, const int n) {
    const ptrdiff_t size = item_size(dtype), length = g->length;
    const double *centre = g->centre;
    const char *lines[HALF_GROUP];
    uintptr_t ahead[HALF_GROUP];
    vec sum[HALF_GROUP][TILE], own_centre[HALF_GROUP];
    sums += half * HALF_GROUP * width * LANES;
    UNROLL for (int r = 0; r < HALF_GROUP; r++) {
        lines[r] = g->lines[half * HALF_GROUP + r];
        ahead[r] = g->ahead[half * HALF_GROUP + r];
        own_centre[r] = splat(kind == COLUMNS ? centre[half * HALF_GROUP + r] : 0);
        UNROLL for (int j = 0; j < n; j++)
            sum[r][j] = fresh ? splat(0) : load(sums + (r * width + j) * LANES);
    }
    for (ptrdiff_t at = 0; at < length; at += LANES, block += width * LANES) {
        KEEP(at);
        vec x[HALF_GROUP], shared = kind == COLUMNS ? splat(0) : load_once(centre + at);
        UNROLL for (int r = 0; r < HALF_GROUP; r++) {
            if (kind != ROWS || r < 2) PREFETCH(ahead[r] + at * size);
            x[r] = load_items(lines[r] + at * size, dtype) -
                   (kind == COLUMNS ? own_centre[r] : shared);
        }
        UNROLL for (int j = 0; j < n; j++) {
            vec v = load_once(block + j * LANES);
            UNROLL for (int r = 0; r < HALF_GROUP; r++) sum[r][j] += x[r] * v;
        }
    }
    UNROLL for (int r = 0; r < HALF_GROUP; r++)
        UNROLL for (int j = 0; j < n; j++) store(sums + (r * width + j) * LANES, sum[r][j]);
}

/* Covers a block of any width with tiles of nearly equal width. */
INLINE void dots(const group *g, const double *block, ptrdiff_t width, double *sums, int fresh,
                 const int dtype, const int kind) {
    for (int half = 0; half < 2; half++)
        for (int j = 0, left = (int)((width + TILE - 1) / TILE), n; left > 0; j += n, left--) {
            n = left == 1 ? (int)width - j : ((int)width - j) / left;
#define CASE(N)                                                                                \
    case N:                                                                                    \
        dot_tile(g, half, block + j * LANES, width, sums + j * LANES, fresh, dtype, kind, N); \
        break;
            switch (n) {
                CASE(1) CASE(2) CASE(3) CASE(4)
#if TILE == 8
                CASE(5) CASE(6) CASE(7) CASE(8)
#endif
            }
#undef CASE
        }
}

/* Several vectors of the block at once, so that their chains of additions overlap. */
INLINE void add_lines(vec x[SPAN][TR_GROUP], const double *factors, ptrdiff_t first,
                      ptrdiff_t width, double *block, const int n) {
    vec sum[SPAN][4];
    factors += first * TR_GROUP, block += first * LANES;
    UNROLL for (int s = 0; s < SPAN; s++)
        UNROLL for (int j = 0; j < n; j++) sum[s][j] = load_once(block + (s * width + j) * LANES);
    UNROLL for (int r = 0; r < TR_GROUP; r++)
        UNROLL for (int j = 0; j < n; j++) {
            vec factor = splat(factors[j * TR_GROUP + r]);
            UNROLL for (int s = 0; s < SPAN; s++) sum[s][j] += x[s][r] * factor;
        }
    UNROLL for (int s = 0; s < SPAN; s++)
        UNROLL for (int j = 0; j < n; j++) store(block + (s * width + j) * LANES, sum[s][j]);
}

/* block[j] += sum over lines of factors[j][line] * line */
INLINE void update(const group *shared, const double *factors, ptrdiff_t width, double *block,
                   const int dtype, const int kind) {
    const group g = *shared;
    const ptrdiff_t size = item_size(dtype);
    for (ptrdiff_t first = 0; first < g.length; first += SPAN * LANES) {
        KEEP(first);
        vec x[SPAN][TR_GROUP];
        UNROLL for (int s = 0; s < SPAN; s++) {
            const ptrdiff_t at = first + s * LANES;
            vec shared = kind == COLUMNS ? splat(0) : load_once(g.centre + at);
            UNROLL for (int r = 0; r < TR_GROUP; r++) {
                if (kind != ROWS || r % HALF_GROUP == 2) PREFETCH(g.ahead[r] + at * size);
                x[s][r] = load_items(g.lines[r] + at * size, dtype) -
                          (kind == COLUMNS ? splat(g.centre[r]) : shared);
            }
        }
        ptrdiff_t j = 0;
        for (; j + 4 <= width; j += 4) add_lines(x, factors, j, width, block, 4);
        if (width & 2) add_lines(x, factors, j, width, block, 2);
        if (width & 1) add_lines(x, factors, width - 1, width, block, 1);
        block += SPAN * width * LANES;
    }
}

/* Functions of their own, by kind and element type: inlined into a sweep, they spill registers. */
typedef struct {
    void (*dots)(const group *, const double *block, ptrdiff_t width, double *sums, int fresh);
    void (*update)(const group *, const double *factors, ptrdiff_t width, double *block);
} tile_pair;

#define DEFINE_TILES(kind, dtype)                                                                \
    static void dots_##kind##dtype(const group *g, const double *block, ptrdiff_t width,         \
                                   double *sums, int fresh) {                                    \
        dots(g, block, width, sums, fresh, dtype, kind);                                         \
    }                                                                                            \
    static void update_##kind##dtype(const group *g, const double *factors, ptrdiff_t width,     \
                                     double *block) {                                            \
        update(g, factors, width, block, dtype, kind);                                           \
    }
#define NAME_TILES(kind, dtype) {dots_##kind##dtype, update_##kind##dtype},
#define FOR_TYPES(action, kind) action(kind, TR_F64) action(kind, TR_F32) action(kind, TR_U8)

FOR_TYPES(DEFINE_TILES, ROWS)
FOR_TYPES(DEFINE_TILES, WIDE_ROWS)
FOR_TYPES(DEFINE_TILES, COLUMNS)

static const tile_pair tiles[3][3] = {{FOR_TYPES(NAME_TILES, ROWS)},
                                      {FOR_TYPES(NAME_TILES, WIDE_ROWS)},
                                      {FOR_TYPES(NAME_TILES, COLUMNS)}};

#endif

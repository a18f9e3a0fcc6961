/* The two register tiles of the dense product. A "line" is a contiguous row or column of X.
 * Arguments marked const int are constants at each call, so the loops over them unroll. */
#ifndef TR_TILES_H
#define TR_TILES_H

#include "simd.h"

/* A step is SPAN vectors of each line. */
enum { SPAN = 2, STEP = SPAN * LANES, HALF_GROUP = TR_GROUP / 2 };

/* Vectors of the block whose sums fit in registers beside a step of the whole group. */
enum { AT_ONCE = TILE == 8 ? 4 : 1 };

/* Lines of each half group that are fetched during the dot products. The narrow tile leaves few
 * loads to spare for that. */
enum { FETCHED_EARLY = TILE == 8 ? 2 : 1 };

typedef struct {
    const char *lines[TR_GROUP];
    const double *centre;      /* rows: one mean that they share; columns: a value for each */
    ptrdiff_t ahead[TR_GROUP]; /* the bytes from each line to one to fetch meanwhile */
    ptrdiff_t length;          /* a multiple of STEP */
} group;

/* How a group is centred, and which of the lines ahead it fetches. */
enum {
    ROWS,      /* some during the dot products, the rest after */
    WIDE_ROWS, /* all in both phases, as panels outgrow the cache */
    COLUMNS,   /* likewise */
    PLAIN,     /* likewise; not centred */
};

INLINE int is_rows(const int kind) { return kind == ROWS || kind == WIDE_ROWS; }

/* Rows come out negated, which fuses the load and cancels in the product. */
INLINE vec centred(const char *at, vec centre, const int dtype, const int kind) {
    if (kind == PLAIN) return load_items(at, dtype);
    return is_rows(kind) ? centre - load_items(at, dtype) : load_items(at, dtype) - centre;
}

/* A step's worth of cache lines. The address is an integer, as it may lie past X. */
INLINE void fetch_step(const char *line, ptrdiff_t ahead, const int dtype) {
    const uintptr_t address = (uintptr_t)line + (uintptr_t)ahead;
    PREFETCH_FAR(address);
    if (STEP * item_size(dtype) > 64) PREFETCH_FAR(address + 64);
}

/* sums[line][j] (a vector each) += line . block[j], for one half of the group */
INLINE void dot_tile(const group *g, int half, const double *block, ptrdiff_t width, double *sums,
                     int fresh, const int dtype, const int kind, const int n) {
    const ptrdiff_t size = item_size(dtype), *ahead = g->ahead + half * HALF_GROUP;
    const double *centre = g->centre, *end = block + g->length * width;
    const char *lines[HALF_GROUP];
    vec sum[HALF_GROUP][TILE], own_centre[HALF_GROUP];
    sums += half * HALF_GROUP * width * LANES;
    UNROLL for (int r = 0; r < HALF_GROUP; r++) {
        lines[r] = g->lines[half * HALF_GROUP + r];
        own_centre[r] = splat(kind == COLUMNS ? centre[half * HALF_GROUP + r] : 0);
        UNROLL for (int j = 0; j < n; j++)
            sum[r][j] = fresh ? splat(0) : load(sums + (r * width + j) * LANES);
    }
    do {
        UNROLL for (int r = 0; r < HALF_GROUP; r++)
            if (kind != ROWS || r < FETCHED_EARLY) fetch_step(lines[r], ahead[r], dtype);
        UNROLL for (int at = 0; at < STEP; at += LANES) {
            vec x[HALF_GROUP], shared = is_rows(kind) ? load_once(centre + at) : splat(0);
            UNROLL for (int r = 0; r < HALF_GROUP; r++)
                x[r] = centred(lines[r] + at * size, is_rows(kind) ? shared : own_centre[r], dtype,
                               kind);
            UNROLL for (int j = 0; j < n; j++) {
                vec v = load_once(block + j * STEP + at);
                UNROLL for (int r = 0; r < HALF_GROUP; r++) sum[r][j] += x[r] * v;
            }
        }
        UNROLL for (int r = 0; r < HALF_GROUP; r++) ADVANCE(lines[r], STEP * size);
        if (is_rows(kind)) ADVANCE(centre, STEP);
        ADVANCE(block, STEP * width);
    } while (block != end);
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
        dot_tile(g, half, block + j * STEP, width, sums + j * LANES, fresh, dtype, kind, N); \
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
INLINE void add_lines(vec x[SPAN][TR_GROUP], const double *factors, double *block, const int n) {
    vec sum[SPAN][AT_ONCE];
    UNROLL for (int s = 0; s < SPAN; s++)
        UNROLL for (int j = 0; j < n; j++) sum[s][j] = load_once(block + j * STEP + s * LANES);
    UNROLL for (int r = 0; r < TR_GROUP; r++)
        UNROLL for (int j = 0; j < n; j++) {
            vec factor = splat(factors[j * TR_GROUP + r]);
            UNROLL for (int s = 0; s < SPAN; s++) sum[s][j] += x[s][r] * factor;
        }
    UNROLL for (int s = 0; s < SPAN; s++)
        UNROLL for (int j = 0; j < n; j++) store(block + j * STEP + s * LANES, sum[s][j]);
}

INLINE void add_vectors(vec x[SPAN][TR_GROUP], const double *factors, double *block, const int n) {
    UNROLL for (int j = 0; j < n; j += AT_ONCE)
        add_lines(x, factors + j * TR_GROUP, block + j * STEP, (int)least(AT_ONCE, n - j));
}

/* For a width of `odd` more than a multiple of four. */
INLINE void update_tile(const group *g, const double *factors, ptrdiff_t width, double *block,
                        const int dtype, const int kind, const int odd) {
    const ptrdiff_t size = item_size(dtype);
    const double *centre = g->centre, *end = block + g->length * width;
    const double *last_factors = factors + width * TR_GROUP;
    const char *lines[TR_GROUP];
    UNROLL for (int r = 0; r < TR_GROUP; r++) lines[r] = g->lines[r];
    do {
        UNROLL for (int r = 0; r < TR_GROUP; r++)
            if (kind != ROWS || r % HALF_GROUP >= FETCHED_EARLY)
                fetch_step(lines[r], g->ahead[r], dtype);
        vec x[SPAN][TR_GROUP];
        UNROLL for (int s = 0; s < SPAN; s++) {
            vec shared = is_rows(kind) ? load_once(centre + s * LANES) : splat(0);
            UNROLL for (int r = 0; r < TR_GROUP; r++)
                x[s][r] = centred(lines[r] + s * LANES * size,
                                  kind == COLUMNS ? splat(centre[r]) : shared, dtype, kind);
        }
        const double *factor = factors + odd * TR_GROUP;
        add_vectors(x, factors, block, odd);
        for (double *out = block + odd * STEP; factor != last_factors;) {
            add_vectors(x, factor, out, 4);
            ADVANCE(factor, 4 * TR_GROUP);
            ADVANCE(out, 4 * STEP);
        }
        UNROLL for (int r = 0; r < TR_GROUP; r++) ADVANCE(lines[r], STEP * size);
        if (is_rows(kind)) ADVANCE(centre, STEP);
        ADVANCE(block, STEP * width);
    } while (block != end);
}

/* block[j] += sum over lines of factors[j][line] * line */
INLINE void update(const group *g, const double *factors, ptrdiff_t width, double *block,
                   const int dtype, const int kind) {
#define CASE(N) case N: update_tile(g, factors, width, block, dtype, kind, N); break;
    switch (width % 4) { CASE(0) CASE(1) CASE(2) CASE(3) }
#undef CASE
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
DEFINE_TILES(PLAIN, TR_F64)

static const tile_pair plain_tiles = {dots_PLAINTR_F64, update_PLAINTR_F64};
static const tile_pair tiles[3][3] = {{FOR_TYPES(NAME_TILES, ROWS)},
                                      {FOR_TYPES(NAME_TILES, WIDE_ROWS)},
                                      {FOR_TYPES(NAME_TILES, COLUMNS)}};

#endif

/* Products and triangular solves with a sparse matrix. A block is row-major, so that one entry of
 * the matrix meets a strip of vectors in one instruction. */
#ifndef TR_SPARSE_H
#define TR_SPARSE_H

#include "simd.h"

/* A row is summed this many entries at a time, so that rounding does not grow with its length. */
enum { RUN = 32, STRIP_VECS = TR_STRIP / LANES };

INLINE void product_of_strip(const tr_sparse *M, ptrdiff_t begin, ptrdiff_t end, const double *in,
                             ptrdiff_t width, double *out) {
    for (ptrdiff_t row = begin; row < end; row++, out += width) {
        vec total[STRIP_VECS] = {0};
        for (ptrdiff_t at = M->indptr[row], last = M->indptr[row + 1]; at < last;) {
            vec sum[STRIP_VECS] = {0};
            for (const ptrdiff_t stop = least(at + RUN, last); at < stop; at++)
                UNROLL for (int v = 0; v < STRIP_VECS; v++)
                    sum[v] += splat(M->values[at]) * load(in + M->indices[at] * width + v * LANES);
            UNROLL for (int v = 0; v < STRIP_VECS; v++) total[v] += sum[v];
        }
        UNROLL for (int v = 0; v < STRIP_VECS; v++) store(out + v * LANES, total[v]);
    }
}

static void sparse_product(const tr_sparse *M, ptrdiff_t begin, ptrdiff_t end, const double *in,
                           ptrdiff_t width, double *out) {
    for (ptrdiff_t j = 0; width > 1 && j < width; j += TR_STRIP)
        product_of_strip(M, begin, end, in + j, width, out + j);
    for (ptrdiff_t row = begin; width == 1 && row < end; row++) {
        double total = 0;
        for (ptrdiff_t at = M->indptr[row], last = M->indptr[row + 1]; at < last;) {
            double sum = 0;
            for (const ptrdiff_t stop = least(at + RUN, last); at < stop; at++)
                sum += M->values[at] * in[M->indices[at]];
            total += sum;
        }
        out[row - begin] = total;
    }
}

/* Eight floats, and sixteen, where one register holds them. */
#if LANES > 1
typedef float floats __attribute__((vector_size(LANES == 2 ? 16 : 32), aligned(4), may_alias));
typedef float wide_floats __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
#else
typedef float floats, wide_floats;
#endif

#define DEFINE_TERM(name, type, width)                                                        \
    static void name(const tr_term *term, ptrdiff_t begin, ptrdiff_t end) {                   \
        enum { N = width * sizeof(float) / sizeof(type) };                                    \
        const type *start = (const type *)term->start, *now = (const type *)term->current;    \
        type *other = (type *)term->previous;                                                 \
        const float *entries = term->entries, constant = term->constant;                      \
        const int32_t *indices = term->indices;                                               \
        for (ptrdiff_t row = begin; row < end; row++) {                                       \
            type sum[N];                                                                      \
            UNROLL for (int v = 0; v < N; v++)                                                \
                sum[v] = term->diagonal[row] * now[row * N + v] +                             \
                         (constant * start[row * N + v] - other[row * N + v]);                \
            for (ptrdiff_t at = term->indptr[row], last = term->indptr[row + 1]; at < last; at++) \
                UNROLL for (int v = 0; v < N; v++)                                            \
                    sum[v] += entries[at] * now[(ptrdiff_t)indices[at] * N + v];              \
            UNROLL for (int v = 0; v < N; v++) other[row * N + v] = sum[v];                   \
        }                                                                                     \
    }
DEFINE_TERM(narrow_term, floats, TR_STRIP)
DEFINE_TERM(wide_term, wide_floats, 2 * TR_STRIP)

static void chebyshev_term(const tr_term *term, ptrdiff_t begin, ptrdiff_t end) {
    (term->width == TR_STRIP ? narrow_term : wide_term)(term, begin, end);
}

/* A supernode's rows are taken this many at a time, which shares each load of its own strips. */
enum { ROWS_AT_ONCE = STRIP_VECS <= 2 ? 4 : 1 };

/* x[rows[r]] -= L[r][:count] own, for n rows of L that are `width` apart */
INLINE void eliminate(double *x, const int32_t *rows, const double *L, ptrdiff_t width,
                      ptrdiff_t count, const double *own, const int n) {
    vec sum[ROWS_AT_ONCE][STRIP_VECS] = {0};
    for (ptrdiff_t j = 0; j < count; j++)
        UNROLL for (int v = 0; v < STRIP_VECS; v++) {
            const vec known = load_once(own + j * TR_STRIP + v * LANES);
            UNROLL for (int r = 0; r < n; r++) sum[r][v] += splat(L[r * width + j]) * known;
        }
    UNROLL for (int r = 0; r < n; r++)
        UNROLL for (int v = 0; v < STRIP_VECS; v++) {
            double *to = x + (ptrdiff_t)rows[r] * TR_STRIP + v * LANES;
            store(to, load(to) - sum[r][v]);
        }
}

/* own -= L[r][:count]' x[rows[r]], likewise */
INLINE void substitute(const double *x, const int32_t *rows, const double *L, ptrdiff_t width,
                       ptrdiff_t count, double *own, const int n) {
    vec known[ROWS_AT_ONCE][STRIP_VECS];
    UNROLL for (int r = 0; r < n; r++)
        UNROLL for (int v = 0; v < STRIP_VECS; v++)
            known[r][v] = load(x + (ptrdiff_t)rows[r] * TR_STRIP + v * LANES);
    for (ptrdiff_t j = 0; j < count; j++)
        UNROLL for (int v = 0; v < STRIP_VECS; v++) {
            vec sum = splat(L[j]) * known[0][v];
            UNROLL for (int r = 1; r < n; r++) sum += splat(L[r * width + j]) * known[r][v];
            store(own + j * TR_STRIP + v * LANES, load(own + j * TR_STRIP + v * LANES) - sum);
        }
}

static void factor_solve(const tr_factor *F, double *x) {
    for (ptrdiff_t s = 0; s < F->n_supernodes; s++) {
        const ptrdiff_t width = F->columns[s + 1] - F->columns[s];
        const ptrdiff_t height = F->row_starts[s + 1] - F->row_starts[s];
        const int32_t *rows = F->rows + F->row_starts[s];
        const double *L = F->values + F->value_starts[s], *own = x + F->columns[s] * TR_STRIP;
        ptrdiff_t r = 1;
        for (; r < width; r++) eliminate(x, rows + r, L + r * width, width, r, own, 1);
        for (; r + ROWS_AT_ONCE <= height; r += ROWS_AT_ONCE)
            eliminate(x, rows + r, L + r * width, width, width, own, ROWS_AT_ONCE);
        for (; r < height; r++) eliminate(x, rows + r, L + r * width, width, width, own, 1);
    }
    for (ptrdiff_t s = F->n_supernodes - 1; s >= 0; s--) {
        const ptrdiff_t width = F->columns[s + 1] - F->columns[s];
        const int32_t *rows = F->rows + F->row_starts[s];
        const double *L = F->values + F->value_starts[s];
        double *own = x + F->columns[s] * TR_STRIP;
        ptrdiff_t r = F->row_starts[s + 1] - F->row_starts[s];
        for (ptrdiff_t j = 0; j < width; j++) {
            const vec inverse = splat(1 / L[j * width + j]);
            UNROLL for (int at = 0; at < TR_STRIP; at += LANES)
                store(own + j * TR_STRIP + at, inverse * load(own + j * TR_STRIP + at));
        }
        while (r - ROWS_AT_ONCE >= width) {
            r -= ROWS_AT_ONCE;
            substitute(x, rows + r, L + r * width, width, width, own, ROWS_AT_ONCE);
        }
        while (--r > 0) substitute(x, rows + r, L + r * width, width, least(r, width), own, 1);
    }
}

#endif

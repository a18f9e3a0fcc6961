/* The Gram matrix of a panel of short rows, which BLAS would spend most of its time packing. */
#ifndef TR_GRAM_H
#define TR_GRAM_H

#include "simd.h"

/* A tile of the matrix is this many vectors high and this many columns wide. */
enum { GRAM_HEIGHT = 3, GRAM_WIDTH = 4 };

INLINE void gram_tile(const double *left, const double *right, ptrdiff_t count, ptrdiff_t stride,
                      double *out, const int height) {
    vec sum[GRAM_WIDTH][GRAM_HEIGHT];
    UNROLL for (int j = 0; j < GRAM_WIDTH; j++)
        UNROLL for (int h = 0; h < height; h++) sum[j][h] = splat(0);
    for (ptrdiff_t at = 0; at != count * stride; at += stride) {
        vec x[GRAM_HEIGHT];
        UNROLL for (int h = 0; h < height; h++) x[h] = load_once(left + at + h * LANES);
        UNROLL for (int j = 0; j < GRAM_WIDTH; j++) {
            const vec factor = splat(right[at + j]);
            UNROLL for (int h = 0; h < height; h++) sum[j][h] += x[h] * factor;
        }
    }
    UNROLL for (int j = 0; j < GRAM_WIDTH; j++)
        UNROLL for (int h = 0; h < height; h++) {
            double *to = out + j * stride + h * LANES;
            store(to, load(to) + sum[j][h]);
        }
}

static void short_gram(const double *panel, ptrdiff_t count, ptrdiff_t p, ptrdiff_t stride,
                       double *out) {
    /* Bands of the matrix from the bottom up, so that the low one is also the short one. */
    for (ptrdiff_t end = (p + LANES - 1) / LANES * LANES; end > 0; end -= GRAM_HEIGHT * LANES)
        for (ptrdiff_t j = 0; j < least(end, p); j += GRAM_WIDTH) {
            const ptrdiff_t height = least(GRAM_HEIGHT, end / LANES - j / LANES);
            const ptrdiff_t i = end - height * LANES;
#define CASE(N) \
    case N: gram_tile(panel + i, panel + j, count, stride, out + j * stride + i, N); break;
            switch (height) { CASE(1) CASE(2) CASE(3) }
#undef CASE
        }
}

#endif

/* The product with an X whose columns are contiguous: the same two tiles, in the other order. */
#ifndef TR_BY_COLUMNS_H
#define TR_BY_COLUMNS_H

#include "tiles.h"

/* Rows [row, row + length) of the columns from `first`; past the last column, it repeats. */
INLINE group take_columns(const tr_dense *X, ptrdiff_t first, ptrdiff_t row, ptrdiff_t length,
                          ptrdiff_t lookahead, double *centre) {
    group g = {.centre = centre, .length = length};
    for (int r = 0; r < TR_GROUP; r++) {
        ptrdiff_t column = least(first + r, X->n_columns - 1);
        centre[r] = X->centres[column];
        g.lines[r] = X->data + column * X->column_stride + row * item_size(X->dtype);
        g.ahead[r] = lookahead * X->column_stride;
    }
    return g;
}

/* The interleaved scores of rows [row, row + length), in the scratch space. */
static void score_panel(const tr_dense *X, ptrdiff_t row, ptrdiff_t length, const tr_product *job) {
    const ptrdiff_t p = X->n_columns, width = job->width;
    double *scores = job->scratch, *factors = scores + job->panel * width, centre[TR_GROUP];
    memset(scores, 0, length * width * sizeof(double));
    for (ptrdiff_t first = 0; first < p; first += TR_GROUP) {
        for (ptrdiff_t j = 0; j < width; j++)
            for (int r = 0; r < TR_GROUP; r++)
                factors[j * TR_GROUP + r] = first + r < p ? job->in[(first + r) * width + j] : 0;
        group g = take_columns(X, first, row, length, TR_GROUP, centre);
        tiles[COLUMNS][X->dtype].update(&g, factors, width, scores);
    }
}

static void column_scores(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                          double *scores) {
    const ptrdiff_t width = job->width;
    for (ptrdiff_t row = begin; row < end; row += job->panel) {
        const ptrdiff_t length = least(job->panel, end - row);
        score_panel(X, row, length, job);
        for (ptrdiff_t i = 0; i < length; i++) {
            const double *score = job->scratch + i / STEP * STEP * width + i % STEP;
            for (ptrdiff_t j = 0; j < width; j++) scores[(row + i) * width + j] = score[j * STEP];
        }
    }
}

static void column_product(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end,
                           const tr_product *job) {
    const tile_pair tile = tiles[COLUMNS][X->dtype];
    const ptrdiff_t p = X->n_columns, width = job->width;
    double *scores = job->scratch, *sums = scores + job->panel * width, centre[TR_GROUP];
    for (ptrdiff_t row = begin; row < end; row += job->panel) {
        const ptrdiff_t length = least(job->panel, end - row);
        score_panel(X, row, length, job);
        for (ptrdiff_t i = 0; i < length; i++) {
            const ptrdiff_t of_class = (X->codes ? X->codes[row + i] : 0) * width;
            double *score = scores + i / STEP * STEP * width + i % STEP;
            for (ptrdiff_t j = 0; j < width; j++, score += STEP) {
                *score -= job->offsets[of_class + j];
                if (X->weights) *score *= X->weights[row + i];
                job->totals[of_class + j] += *score;
            }
        }
        /* Backwards, to start on the columns that are still in cache. */
        for (ptrdiff_t first = (p - 1) / TR_GROUP * TR_GROUP; first >= 0; first -= TR_GROUP) {
            group g = take_columns(X, first, row, length, -TR_GROUP, centre);
            tile.dots(&g, scores, width, sums, 1);
            for (ptrdiff_t i = 0; i < least(TR_GROUP, p - first) * width; i++)
                job->out[first * width + i] += sum_lanes(load(sums + i * LANES));
        }
    }
}

#endif

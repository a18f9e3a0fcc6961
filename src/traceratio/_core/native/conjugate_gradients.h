/* The four loops of a conjugate gradient step with S_W of sparse rows, on a strip of vectors. */
#ifndef TR_CONJUGATE_GRADIENTS_H
#define TR_CONJUGATE_GRADIENTS_H

#include "csr.h"

#define EACH_VECTOR UNROLL for (int l = 0; l < width; l++)

/* One line of a compressed matrix times the strip. Two sums hide the latency of the additions. */
INLINE void line_times_strip(const tr_csr *X, ptrdiff_t line, const double *strip, double *out,
                             const int width, const int wide) {
    const double *values = X->values;
    const ptrdiff_t last = read_index(X->indptr, line + 1, wide);
    ptrdiff_t at = read_index(X->indptr, line, wide);
    double even[TR_STRIP] = {0}, odd[TR_STRIP] = {0};
    for (; at + 1 < last; at += 2) {
        add_multiple(even, values[at], strip + read_index(X->indices, at, wide) * width, width);
        add_multiple(odd, values[at + 1], strip + read_index(X->indices, at + 1, wide) * width,
                     width);
    }
    if (at < last)
        add_multiple(even, values[at], strip + read_index(X->indices, at, wide) * width, width);
    add_multiple(even, 1, odd, width);
    memcpy(out, even, width * sizeof(double));
}

INLINE void score_rows(const tr_strip *s, ptrdiff_t begin, ptrdiff_t end, double *class_sums,
                       const int width, const int wide) {
    const tr_csr X = s->rows;
    for (ptrdiff_t row = begin; row < end; row++) {
        if (X.weights[row] == 0) continue;
        double *score = s->scores + row * width;
        line_times_strip(&X, row, s->direction, score, width, wide);
        add_multiple(class_sums + X.codes[row] * width, X.weights[row], score, width);
    }
}

INLINE void centre_scores(const tr_strip *s, ptrdiff_t begin, ptrdiff_t end, double *sums,
                          const int width) {
    double curvature[TR_STRIP] = {0};
    for (ptrdiff_t row = begin; row < end; row++) {
        const double weight = s->rows.weights[row];
        const double *restrict mean = s->class_means + s->rows.codes[row] * width;
        double *restrict score = s->scores + row * width, centred[TR_STRIP];
        EACH_VECTOR centred[l] = score[l] - mean[l];
        EACH_VECTOR score[l] = weight * centred[l];
        EACH_VECTOR curvature[l] += weight * centred[l] * centred[l];
    }
    memcpy(sums, curvature, sizeof curvature);
}

INLINE void update_residuals(const tr_strip *shared, ptrdiff_t begin, ptrdiff_t end, double *sums,
                             const int width, const int wide) {
    const tr_strip s = *shared; /* which no store to the vectors can alias */
    double plain[TR_STRIP] = {0}, preconditioned[TR_STRIP] = {0};
    for (ptrdiff_t j = begin; j < end; j++) {
        const double *restrict direction = s.direction + j * width;
        double *restrict residual = s.residual + j * width, image[TR_STRIP], next[TR_STRIP];
        const double added = s.added[j], inverse = s.inverse_diagonal[j];
        line_times_strip(&s.columns, j, s.scores, image, width, wide);
        EACH_VECTOR next[l] =
            residual[l] - s.step[l] * (image[l] + (added + s.shifts[l]) * direction[l]);
        EACH_VECTOR residual[l] = next[l];
        EACH_VECTOR plain[l] += next[l] * next[l];
        EACH_VECTOR preconditioned[l] += next[l] * next[l] * inverse;
    }
    memcpy(sums, plain, sizeof plain);
    memcpy(sums + TR_STRIP, preconditioned, sizeof preconditioned);
}

INLINE void update_directions(const tr_strip *shared, ptrdiff_t begin, ptrdiff_t end, double *sums,
                              const int width) {
    const tr_strip s = *shared;
    double curvature[TR_STRIP] = {0};
    for (ptrdiff_t j = begin; j < end; j++) {
        const double *restrict residual = s.residual + j * width;
        double *restrict direction = s.direction + j * width;
        double *restrict solution = s.solution + j * width, old[TR_STRIP], next[TR_STRIP];
        const double added = s.added[j], inverse = s.inverse_diagonal[j];
        EACH_VECTOR old[l] = direction[l];
        EACH_VECTOR next[l] = inverse * residual[l] + s.momentum[l] * old[l];
        EACH_VECTOR solution[l] += s.step[l] * old[l];
        EACH_VECTOR direction[l] = next[l];
        EACH_VECTOR curvature[l] += (added + s.shifts[l]) * next[l] * next[l];
    }
    memcpy(sums, curvature, sizeof curvature);
}

INLINE void strip_loop_of(const tr_strip *s, int loop, ptrdiff_t begin, ptrdiff_t end,
                          double *sums, const int width) {
    switch (loop) {
    case TR_SCORE_ROWS:
        if (s->rows.wide_indices) score_rows(s, begin, end, sums, width, 1);
        else score_rows(s, begin, end, sums, width, 0);
        break;
    case TR_CENTRE_SCORES: centre_scores(s, begin, end, sums, width); break;
    case TR_UPDATE_RESIDUALS:
        if (s->columns.wide_indices) update_residuals(s, begin, end, sums, width, 1);
        else update_residuals(s, begin, end, sums, width, 0);
        break;
    default: update_directions(s, begin, end, sums, width);
    }
}

static void strip_loop(const tr_strip *s, int loop, ptrdiff_t begin, ptrdiff_t end, double *sums) {
    switch (s->width) {
    case 1: strip_loop_of(s, loop, begin, end, sums, 1); break;
    case 2: strip_loop_of(s, loop, begin, end, sums, 2); break;
    case 4: strip_loop_of(s, loop, begin, end, sums, 4); break;
    default: strip_loop_of(s, loop, begin, end, sums, TR_STRIP);
    }
}

#endif

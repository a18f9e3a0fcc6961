/* Products of a long matrix with a few vectors. BLAS would spend most of its time packing it. */
#ifndef TR_NARROW_H
#define TR_NARROW_H

#include "tiles.h"

/* Entries [at, at + n) of every line. Fewer than STEP are copied out and padded with zeros. */
typedef struct {
    ptrdiff_t at, n;
    double tail[TR_GROUP][STEP];
} line_run;

/* Moves on to as many entries as the block has room for in a buffer; false at the end. */
INLINE int next_run(const tr_narrow *job, line_run *run) {
    const ptrdiff_t left = job->length - (run->at += run->n);
    run->n = left < STEP ? left : least(left, TR_NARROW_BUFFER / job->width) / STEP * STEP;
    return left > 0;
}

INLINE void copy_step(double *to, const double *from, ptrdiff_t at_most) {
    if (at_most < STEP)
        memcpy(to, from, at_most * sizeof(double));
    else
        store(to, load(from)), store(to + LANES, load(from + LANES));
}

static void interleave(const tr_narrow *job, const line_run *run, double *buffer) {
    if (run->n < STEP) memset(buffer, 0, job->width * STEP * sizeof(double));
    for (ptrdiff_t j = 0; j < job->width; j++) {
        const double *column = job->block + j * job->block_stride + run->at;
        for (ptrdiff_t i = 0; i < run->n; i += STEP)
            copy_step(buffer + i * job->width + j * STEP, column + i, run->n);
    }
}

static void deinterleave(const tr_narrow *job, const line_run *run, const double *buffer) {
    for (ptrdiff_t j = 0; j < job->width; j++) {
        double *column = job->block + j * job->block_stride + run->at;
        for (ptrdiff_t i = 0; i < run->n; i += STEP)
            copy_step(column + i, buffer + i * job->width + j * STEP, run->n);
    }
}

/* Lines [first, first + count) of the run; a short group repeats its last line. */
INLINE group take_lines(const tr_narrow *job, line_run *run, ptrdiff_t first, ptrdiff_t count) {
    group g = {.length = run->n < STEP ? STEP : run->n};
    const ptrdiff_t onward = first + count < job->n_lines ? count * job->line_stride
                                                          : run->n - first * job->line_stride;
    for (int r = 0; r < TR_GROUP; r++) {
        const void *line = job->lines + (first + least(r, count - 1)) * job->line_stride + run->at;
        g.lines[r] = run->n < STEP ? memcpy(run->tail[r], line, run->n * sizeof(double)) : line;
        g.ahead[r] = onward * (ptrdiff_t)sizeof(double);
    }
    return g;
}

INLINE double *small_entry(const tr_narrow *job, ptrdiff_t line, ptrdiff_t vector) {
    return job->small + line * job->per_line + vector * job->per_vector;
}

static void narrow_dots(const tr_narrow *job, double *buffer) {
    ALIGNED double sums[TR_GROUP * TR_MAX_NARROW * LANES];
    for (line_run run = {0}; next_run(job, &run);) {
        interleave(job, &run, buffer);
        for (ptrdiff_t first = 0; first < job->n_lines; first += TR_GROUP) {
            const ptrdiff_t count = least(TR_GROUP, job->n_lines - first);
            const group g = take_lines(job, &run, first, count);
            plain_tiles.dots(&g, buffer, job->width, sums, 1);
            for (ptrdiff_t r = 0; r < count; r++)
                for (ptrdiff_t j = 0; j < job->width; j++)
                    *small_entry(job, first + r, j) +=
                        job->alpha * sum_lanes(load(sums + (r * job->width + j) * LANES));
        }
    }
}

static void narrow_update(const tr_narrow *job, double *buffer) {
    double factors[TR_MAX_NARROW * TR_GROUP];
    for (line_run run = {0}; next_run(job, &run);) {
        interleave(job, &run, buffer);
        for (ptrdiff_t first = 0; first < job->n_lines; first += TR_GROUP) {
            const ptrdiff_t count = least(TR_GROUP, job->n_lines - first);
            const group g = take_lines(job, &run, first, count);
            for (ptrdiff_t j = 0; j < job->width; j++)
                for (int r = 0; r < TR_GROUP; r++)
                    factors[j * TR_GROUP + r] =
                        r < count ? job->alpha * *small_entry(job, first + r, j) : 0;
            plain_tiles.update(&g, factors, job->width, buffer);
        }
        deinterleave(job, &run, buffer);
    }
}

#endif

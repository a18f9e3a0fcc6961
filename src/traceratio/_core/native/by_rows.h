/* Sweeps of an X whose rows are contiguous. */
#ifndef TR_BY_ROWS_H
#define TR_BY_ROWS_H

#include "tiles.h"
#include "visits.h"

/* Rows of one class. A short group repeats its first row with weight zero. */
typedef struct {
    const char *rows[TR_GROUP];
    double weights[TR_GROUP];
    ptrdiff_t code;
} row_group;

typedef struct {
    row_group groups[TR_MAX_PANEL / TR_GROUP];
    int n_groups;
} row_panel;

static ptrdiff_t take_panel(const tr_dense *X, ptrdiff_t at, ptrdiff_t end, ptrdiff_t n_rows,
                            row_panel *panel) {
    for (panel->n_groups = 0; panel->n_groups * TR_GROUP < n_rows && at < end;) {
        row_group *g = &panel->groups[panel->n_groups++];
        g->code = code_at(X, at);
        for (int r = 0; r < TR_GROUP; r++) {
            if (at < end && code_at(X, at) == g->code) {
                g->rows[r] = items_at(X, at);
                g->weights[r] = weight_at(X, at++);
            } else {
                g->rows[r] = g->rows[0];
                g->weights[r] = 0;
            }
        }
    }
    return at;
}

typedef struct {
    double lines[TR_GROUP][STEP], centre[STEP];
} padded_tail;

/* Columns [at, at + length) of a group, and those of `later` from `later_at` to fetch.
 * Fewer than STEP columns are copied out and padded with zeros. */
INLINE group slice(const tr_dense *X, const row_group *rows, ptrdiff_t at, ptrdiff_t length,
                   const row_group *later, ptrdiff_t later_at, padded_tail *tail) {
    const ptrdiff_t size = item_size(X->dtype);
    group g = {.centre = X->centres + rows->code * X->n_columns + at, .length = length};
    for (int r = 0; r < TR_GROUP; r++) {
        g.lines[r] = rows->rows[r] + at * size;
        g.ahead[r] = later->rows[r] - rows->rows[r] + (later_at - at) * size;
    }
    if (length < STEP) {
        for (int r = 0; r < TR_GROUP; r++)
            g.lines[r] = memcpy(tail->lines[r], g.lines[r], length * size), g.ahead[r] = 0;
        g.centre = memcpy(tail->centre, g.centre, length * sizeof(double));
        g.length = STEP;
    }
    return g;
}

/* One phase of a panel, a chunk of columns at a time: its dot products, or its update of W. */
static void sweep_panel(const tr_dense *X, const row_panel *now, const row_panel *next,
                        const tr_product *job, int updating, padded_tail *tail) {
    const ptrdiff_t p = X->n_columns, width = job->width, per_group = TR_GROUP * width;
    const ptrdiff_t chunk = job->chunk;
    const tile_pair tile = tiles[job->crowded ? WIDE_ROWS : ROWS][X->dtype];
    double *sums = job->scratch, *scores = sums + job->panel * width * LANES;
    const ptrdiff_t whole = p / STEP * STEP, n_chunks = (whole + chunk - 1) / chunk + (whole < p);
    for (ptrdiff_t visit = 0; visit < n_chunks; visit++) {
        /* The update goes backwards, to start on the columns that are still in cache. */
        const ptrdiff_t at = least((updating ? n_chunks - 1 - visit : visit) * chunk, whole);
        const ptrdiff_t n = at < whole ? least(chunk, whole - at) : p - whole;
        for (int i = 0; i < now->n_groups; i++) {
            const row_group *later = i < next->n_groups ? &next->groups[i] : &now->groups[i];
            ptrdiff_t later_at = at;
            if (job->crowded) {
                const int last = i + 1 == now->n_groups;
                later = &now->groups[last ? 0 : i + 1];
                later_at = !last ? at : updating ? at - least(chunk, at) : at + n;
            }
            const group g = slice(X, &now->groups[i], at, n, later, later_at, tail);
            if (updating)
                tile.update(&g, scores + i * per_group, width, job->out + at * width);
            else
                tile.dots(&g, job->in + at * width, width, sums + i * per_group * LANES, at == 0);
        }
    }
}

static void row_product(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job) {
    const ptrdiff_t width = job->width, per_group = TR_GROUP * width;
    double *sums = job->scratch, *scores = sums + job->panel * width * LANES;
    row_panel panels[2], *now = panels, *next = panels + 1;
    padded_tail tail = {0};
    begin = take_panel(X, begin, end, job->panel, now);
    while (now->n_groups) {
        begin = take_panel(X, begin, end, job->panel, next);
        sweep_panel(X, now, next, job, 0, &tail);
        for (int i = 0; i < now->n_groups; i++)
            for (int r = 0; r < TR_GROUP; r++)
                for (ptrdiff_t j = 0; j < width; j++)
                    scores[i * per_group + j * TR_GROUP + r] =
                        now->groups[i].weights[r] *
                        sum_lanes(load(sums + (i * per_group + r * width + j) * LANES));
        sweep_panel(X, now, next, job, 1, &tail);
        row_panel *done = now;
        now = next, next = done;
    }
}

/* The first phase alone, with its sign put right. With one class, only the last group is short. */
static void row_scores(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                       double *scores) {
    row_panel panels[2], *now = panels, *next = panels + 1;
    padded_tail tail = {0};
    for (ptrdiff_t taken = take_panel(X, begin, end, job->panel, now); begin < end;) {
        const ptrdiff_t n_scores = (taken - begin) * job->width;
        double *out = scores + begin * job->width;
        begin = taken, taken = take_panel(X, taken, end, job->panel, next);
        sweep_panel(X, now, next, job, 0, &tail);
        for (ptrdiff_t i = 0; i < n_scores; i++)
            out[i] = -sum_lanes(load(job->scratch + i * LANES));
        row_panel *done = now;
        now = next, next = done;
    }
}

#endif

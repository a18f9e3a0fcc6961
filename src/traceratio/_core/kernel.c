/* Compiled once for each instruction set, with TR_KERNEL naming it. */
#include "tiles.h"

/* Calls a function with the element type as a constant, so each type gets its own loops. */
#define WITH_SWEPT_TYPE(dtype, function, ...)              \
    switch (dtype) {                                       \
    case TR_F64: function(__VA_ARGS__, TR_F64); break;     \
    case TR_F32: function(__VA_ARGS__, TR_F32); break;     \
    case TR_U8: function(__VA_ARGS__, TR_U8); break;       \
    }

/* Rows of V or W that stay in the first-level cache while a crowded panel's groups go by. */
enum { CHUNK = 192 };

/* ---- Contiguous rows ---- */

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
        g->code = X->codes[X->order[at]];
        for (int r = 0; r < TR_GROUP; r++) {
            if (at < end && X->codes[X->order[at]] == g->code) {
                ptrdiff_t row = X->order[at++];
                g->rows[r] = X->data + row * X->row_stride;
                g->weights[r] = X->weights ? X->weights[row] : 1;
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
        g.ahead[r] = (uintptr_t)(later->rows[r] + later_at * size);
    }
    if (length < STEP) {
        for (int r = 0; r < TR_GROUP; r++)
            g.lines[r] = memcpy(tail->lines[r], g.lines[r], length * size);
        g.centre = memcpy(tail->centre, g.centre, length * sizeof(double));
        g.length = STEP;
    }
    return g;
}

/* One phase of a panel, a chunk of columns at a time: its dot products, or its update of W. */
static void sweep_panel(const tr_dense *X, const row_panel *now, const row_panel *next,
                        const tr_product *job, int updating, padded_tail *tail) {
    const ptrdiff_t p = X->n_columns, width = job->width, per_group = TR_GROUP * width;
    const ptrdiff_t chunk = job->crowded ? CHUNK : p;
    const tile_pair tile = tiles[job->crowded ? WIDE_ROWS : ROWS][X->dtype];
    double *sums = job->scratch, *scores = sums + job->panel * width * LANES;
    for (ptrdiff_t at = 0, n; at < p; at += n) {
        n = p - at < STEP ? p - at : least(chunk, (p - at) / STEP * STEP);
        for (int i = 0; i < now->n_groups; i++) {
            const row_group *later = i < next->n_groups ? &next->groups[i] : &now->groups[i];
            ptrdiff_t later_at = at;
            if (job->crowded) {
                const int last = i + 1 == now->n_groups;
                later = &now->groups[last ? 0 : i + 1];
                later_at = last ? at + n : at;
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

INLINE void row_moments_of(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *sums,
                           double *squares, const int dtype) {
    const ptrdiff_t p = X->n_columns, whole = p / LANES * LANES, size = item_size(dtype);
    row_panel panels[2], *now = panels, *next = panels + 1;
    begin = take_panel(X, begin, end, TR_GROUP, now);
    while (now->n_groups) {
        begin = take_panel(X, begin, end, TR_GROUP, next);
        const row_group g = now->groups[0], later = next->n_groups ? next->groups[0] : g;
        const double *centre = X->centres + g.code * p;
        double *class_sums = sums + g.code * p;
        for (ptrdiff_t at = 0; at < whole; at += LANES) {
            vec sum = splat(0), square = splat(0);
            UNROLL for (int r = 0; r < TR_GROUP; r++) {
                PREFETCH(later.rows[r] + at * size);
                vec d = load_items(g.rows[r] + at * size, dtype) - load(centre + at);
                vec weighted = d * splat(g.weights[r]);
                sum += weighted, square += weighted * d;
            }
            store(class_sums + at, load(class_sums + at) + sum);
            store(squares + at, load(squares + at) + square);
        }
        for (ptrdiff_t at = whole; at < p; at++)
            for (int r = 0; r < TR_GROUP; r++) {
                double d = read_item(g.rows[r] + at * size, dtype) - centre[at];
                class_sums[at] += g.weights[r] * d, squares[at] += g.weights[r] * d * d;
            }
        row_panel *done = now;
        now = next, next = done;
    }
}

static void row_moments(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *sums,
                        double *squares) {
    WITH_SWEPT_TYPE(X->dtype, row_moments_of, X, begin, end, sums, squares)
}

/* ---- Contiguous columns: the same two tiles, in the other order ---- */

/* Rows [row, row + length) of the columns from `first`; past the last column, it repeats. */
INLINE group take_columns(const tr_dense *X, ptrdiff_t first, ptrdiff_t row, ptrdiff_t length,
                          ptrdiff_t lookahead, double *centre) {
    group g = {.centre = centre, .length = length};
    for (int r = 0; r < TR_GROUP; r++) {
        ptrdiff_t column = least(first + r, X->n_columns - 1);
        centre[r] = X->centres[column];
        g.lines[r] = X->data + column * X->column_stride + row * item_size(X->dtype);
        g.ahead[r] = (uintptr_t)g.lines[r] + (uintptr_t)(lookahead * X->column_stride);
    }
    return g;
}

static void column_product(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end,
                           const tr_product *job) {
    const tile_pair tile = tiles[COLUMNS][X->dtype];
    const ptrdiff_t p = X->n_columns, width = job->width;
    double *scores = job->scratch, *sums = scores + job->panel * width, centre[TR_GROUP];
    for (ptrdiff_t row = begin; row < end; row += job->panel) {
        const ptrdiff_t length = least(job->panel, end - row);
        memset(scores, 0, length * width * sizeof(double));
        for (ptrdiff_t first = 0; first < p; first += TR_GROUP) {
            for (ptrdiff_t j = 0; j < width; j++)
                for (int r = 0; r < TR_GROUP; r++)
                    sums[j * TR_GROUP + r] = first + r < p ? job->in[(first + r) * width + j] : 0;
            group g = take_columns(X, first, row, length, TR_GROUP, centre);
            tile.update(&g, sums, width, scores);
        }
        for (ptrdiff_t i = 0; i < length; i++) {
            const ptrdiff_t of_class = X->codes[row + i] * width;
            double *score = scores + i / LANES * LANES * width + i % LANES;
            for (ptrdiff_t j = 0; j < width; j++, score += LANES) {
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

/* ---- Any layout and type ---- */

INLINE void pack_of(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *panel,
                    const int dtype) {
    const ptrdiff_t p = X->n_columns, size = item_size(dtype), stride = X->column_stride;
    /* Strided columns go a few at a time, so that each cache line of X is read only once. */
    const ptrdiff_t chunk = stride == size ? p : 8;
    for (ptrdiff_t first = 0; first < p; first += chunk)
        for (ptrdiff_t i = begin; i < end; i++) {
            const ptrdiff_t last = least(first + chunk, p);
            const char *row = X->data + X->order[i] * X->row_stride;
            const double *centre = X->centres + X->codes[X->order[i]] * p;
            double *out = panel + (i - begin) * p;
            ptrdiff_t at = first;
            if (stride == size) {
                const char *later = X->data + X->order[least(i + 1, end - 1)] * X->row_stride;
                for (; at + LANES <= last; at += LANES) {
                    PREFETCH(later + at * size);
                    store(out + at, load_items(row + at * size, dtype) - load(centre + at));
                }
            } else {
                PREFETCH((uintptr_t)row + (uintptr_t)((last + (i & 7)) * stride));
                if (last - first == 8) {
                    double items[8];
                    UNROLL for (int l = 0; l < 8; l++)
                        items[l] = read_item(row + (at + l) * stride, dtype);
                    UNROLL for (int l = 0; l < 8; l++) items[l] -= centre[at + l];
                    memcpy(out + at, items, sizeof items);
                    continue;
                }
            }
            for (; at < last; at++) out[at] = read_item(row + at * stride, dtype) - centre[at];
        }
}

static void pack(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, double *panel) {
#define CASE(dtype) case dtype: pack_of(X, begin, end, panel, dtype); break;
    switch (X->dtype) {
        CASE(TR_F64) CASE(TR_F32) CASE(TR_U8) CASE(TR_I8) CASE(TR_U16)
        CASE(TR_I16) CASE(TR_U32) CASE(TR_I32) CASE(TR_U64) CASE(TR_I64)
    }
#undef CASE
}

static double scaled_square(const double *x, const double *scale, ptrdiff_t n) {
    vec sum = splat(0);
    ptrdiff_t at = 0;
    for (; at + LANES <= n; at += LANES) sum += load(x + at) * load(x + at) * load(scale + at);
    double total = sum_lanes(sum);
    for (; at < n; at++) total += x[at] * x[at] * scale[at];
    return total;
}

/* ---- Compressed sparse rows ---- */

/* Entries ahead whose rows of V and W are fetched; and the widest strip held in registers. */
enum { CSR_LOOKAHEAD = 24, CSR_STRIP = 8 };

INLINE ptrdiff_t read_index(const void *indices, ptrdiff_t at, const int wide) {
    return wide ? (ptrdiff_t)((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

INLINE void csr_strips(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                       const int dtype, const int wide, const int strip) {
    const ptrdiff_t width = strip < CSR_STRIP ? strip : job->width, size = item_size(dtype);
    const ptrdiff_t final = read_index(X->indptr, end, wide) - 1;
    const char *values = X->values;
    const void *indices = X->indices;
    for (ptrdiff_t row = begin; row < end; row++) {
        const double weight = X->weights ? X->weights[row] : 1;
        if (weight == 0) continue;
        const ptrdiff_t first = read_index(X->indptr, row, wide);
        const ptrdiff_t last = read_index(X->indptr, row + 1, wide);
        for (ptrdiff_t j = 0; j < width; j += strip) {
            const double *in = job->in + j;
            double *out = job->out + j, score[CSR_STRIP] = {0};
            for (ptrdiff_t at = first; at < last; at++) {
                const ptrdiff_t later = read_index(indices, least(at + CSR_LOOKAHEAD, final), wide);
                const ptrdiff_t now = read_index(indices, at, wide) * width;
                const double x = read_item(values + at * size, dtype);
                PREFETCH(in + later * width);
                PREFETCH(out + now);
                if (strip % LANES == 0)
                    UNROLL for (int l = 0; l < strip; l += LANES)
                        store(score + l, load(score + l) + splat(x) * load(in + now + l));
                else
                    UNROLL for (int l = 0; l < strip; l++) score[l] += x * in[now + l];
            }
            const ptrdiff_t of_class = X->codes[row] * width + j;
            UNROLL for (int l = 0; l < strip; l++) {
                score[l] = weight * (score[l] - job->offsets[of_class + l]);
                job->totals[of_class + l] += score[l];
            }
            for (ptrdiff_t at = first; at < last; at++) {
                double *now = out + read_index(indices, at, wide) * width;
                const double x = read_item(values + at * size, dtype);
                if (strip % LANES == 0)
                    UNROLL for (int l = 0; l < strip; l += LANES)
                        store(now + l, load(now + l) + splat(x) * load(score + l));
                else
                    UNROLL for (int l = 0; l < strip; l++) now[l] += x * score[l];
            }
        }
    }
}

INLINE void csr_product_of(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job,
                           const int wide, const int dtype) {
    switch (job->width) {
    case 1: csr_strips(X, begin, end, job, dtype, wide, 1); break;
    case 2: csr_strips(X, begin, end, job, dtype, wide, 2); break;
    case 4: csr_strips(X, begin, end, job, dtype, wide, 4); break;
    default: csr_strips(X, begin, end, job, dtype, wide, CSR_STRIP);
    }
}

static void csr_product(const tr_csr *X, ptrdiff_t begin, ptrdiff_t end, const tr_product *job) {
    if (X->wide_indices) {
        WITH_SWEPT_TYPE(X->dtype, csr_product_of, X, begin, end, job, 1)
    } else {
        WITH_SWEPT_TYPE(X->dtype, csr_product_of, X, begin, end, job, 0)
    }
}

#define DEFINE_KERNEL(name)                                                                    \
    const tr_kernel tr_kernel_##name = {#name,       LANES,       row_product, column_product, \
                                        csr_product, row_moments, pack,        scaled_square};
#define EXPAND_AND_DEFINE(name) DEFINE_KERNEL(name)
EXPAND_AND_DEFINE(TR_KERNEL)

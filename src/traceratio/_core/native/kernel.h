/* The innermost loops. None allocates, and none starts a thread. */
#ifndef TR_KERNEL_H
#define TR_KERNEL_H

#include <stddef.h>
#include <stdint.h>

/* The sweeps read the first three directly; `gather` reads them all. */
enum { TR_F64, TR_F32, TR_U8, TR_I8, TR_U16, TR_I16, TR_U32, TR_I32, TR_U64, TR_I64 };

enum {
    TR_GROUP = 6,             /* lines of X that share each load of V and W */
    TR_MAX_PANEL = 36,        /* rows between one sweep of V and the next */
    TR_PAD = 16,              /* interleaved blocks are padded to a multiple of this many rows */
    TR_MAX_NARROW = 24,       /* vectors in a narrow product; BLAS is as fast for more */
    TR_STRIP = 8,             /* vectors that meet a sparse entry together: one cache line */
    TR_SLAB_STEP = 24,        /* the rows of a slab are a multiple of this */
    TR_NARROW_BUFFER = 12288, /* numbers in the buffer of a narrow product */
    TR_BYTE_STEPS = 256,      /* 32-bit words of each column in a panel of 8-bit integers */
    TR_MAX_KERNELS = 5,
    TR_LEAST_EXPONENT = -100, /* a term this far below the largest adds nothing to a softmax */
};

typedef struct {
    const char *data;
    ptrdiff_t row_stride, column_stride; /* in bytes */
    ptrdiff_t n_columns;
    int dtype;
    const ptrdiff_t *order; /* the rows to visit, or NULL for each in turn */
    const ptrdiff_t *codes; /* each row's class, or NULL if there is one */
    const double *weights;  /* each row's weight, or NULL */
    const double *centres;  /* classes x columns: what is subtracted from each row */
} tr_dense;

/* How centred rows are written to a row-major panel. */
typedef struct {
    ptrdiff_t stride;    /* in numbers */
    double unit_weight;  /* unless it is 0, rows are multiplied by sqrt(weight / unit_weight) */
    const double *scale; /* unless it is NULL, columns are multiplied by it and rounded to floats */
} tr_packing;

typedef struct {
    const void *values, *indices, *indptr;
    int dtype, wide_indices;
    const ptrdiff_t *codes;
    const double *weights;
} tr_csr;

/* One thread's share of out += sum of weight * d d' in, over the centred rows d. */
typedef struct {
    ptrdiff_t width, panel;
    ptrdiff_t chunk; /* columns of V or W that stay in cache while a panel's groups go by */
    int crowded; /* V and W fill the cache: take large panels, and read them twice */
    const double *in;
    double *out, *scratch;
    /* Where classes are centred implicitly (classes x width): each class's mean score, and
     * the sum of its weighted scores, from which the caller takes the means out of `out`. */
    const double *offsets;
    double *totals;
} tr_product;

/* A matrix of long contiguous lines, a block of `width` vectors as long, and a small matrix with
 * an entry for each line and vector. Strides count numbers. */
typedef struct {
    const double *lines;
    double *block, *small;
    ptrdiff_t n_lines, length, width;
    ptrdiff_t line_stride, block_stride, per_line, per_vector;
    double alpha;
} tr_narrow;

/* The state of conjugate gradients for (S_W + diag(added) + shift I) x = b, on a strip of 1, 2, 4
 * or 8 interleaved vectors. X holds doubles, and is given by rows and by columns. */
typedef struct {
    tr_csr rows, columns;
    int width;
    const double *added;
    double *inverse_diagonal;                /* the preconditioner */
    double *solution, *residual, *direction; /* columns x width */
    double *scores, *class_means;            /* X times the direction, and its mean by class */
    double shifts[TR_STRIP], step[TR_STRIP], momentum[TR_STRIP];
} tr_strip;

/* The loops of one step, in order, each with what it leaves in `sums`. */
enum {
    TR_SCORE_ROWS,       /* the weighted scores of each class */
    TR_CENTRE_SCORES,    /* direction' S_W direction */
    TR_UPDATE_RESIDUALS, /* the residuals' squares, plain and (from TR_STRIP on) preconditioned */
    TR_UPDATE_DIRECTIONS /* direction' (diag(added) + shift I) direction */
};

/* Some rows of a tall matrix, column-major with no gaps. */
typedef struct {
    const double *entries;
    ptrdiff_t n_rows, n_columns;
    ptrdiff_t ahead; /* the numbers from it to a slab to fetch meanwhile, or 0 */
} tr_slab;

/* A square matrix in CSR form. */
typedef struct {
    const ptrdiff_t *indptr;
    const int32_t *indices;
    const double *values;
} tr_sparse;

/* One step of a recurrence: previous = (entries + diagonal) current + constant start - previous.
 * The three blocks are row-major, and one or two strips wide. */
typedef struct {
    const ptrdiff_t *indptr;
    const int32_t *indices;
    const float *entries, *diagonal, *start, *current;
    float *previous;
    float constant;
    int width;
} tr_term;

/* L D L' by supernodes: runs of columns with the same rows below their diagonal block. Each is a
 * dense row-major array that starts with that block, whose diagonal holds D. */
typedef struct {
    ptrdiff_t n_supernodes;
    const ptrdiff_t *columns, *row_starts, *value_starts; /* where each supernode begins */
    const int32_t *rows;
    const double *values;
} tr_factor;

/* Adds d d' for the visits from `begin` to `end`, exactly, where d is a row of 8-bit integers less
 * the middle of their range. It adds to the columns from `first` to `last` of the square `out`: to
 * all of their lower triangle, and to some above. The scratch space starts a cache line, and holds
 * TR_BYTE_STEPS + 1 words for each column and for 64 more. */
typedef void tr_byte_gram(const tr_dense *, ptrdiff_t begin, ptrdiff_t end, ptrdiff_t first,
                          ptrdiff_t last, void *scratch, double *out);

typedef struct {
    const char *name;
    int step;         /* twice the numbers in a vector register */
    int widest_fused; /* the most vectors for which the four loops below beat BLAS */
    /* Contiguous rows, order[begin:end]. Blocks are interleaved: [column / step][width][step]. */
    void (*row_product)(const tr_dense *, ptrdiff_t begin, ptrdiff_t end, const tr_product *);
    /* Likewise, for rows of one class: scores[visit][width] = d' in. */
    void (*row_scores)(const tr_dense *, ptrdiff_t begin, ptrdiff_t end, const tr_product *,
                       double *scores);
    /* Contiguous columns, rows begin to end (a multiple of TR_PAD), less one common centre. */
    void (*column_product)(const tr_dense *, ptrdiff_t begin, ptrdiff_t end, const tr_product *);
    void (*column_scores)(const tr_dense *, ptrdiff_t begin, ptrdiff_t end, const tr_product *,
                          double *scores);
    /* One interleaved strip of 1, 2, 4 or 8 vectors. */
    void (*csr_product)(const tr_csr *, ptrdiff_t begin, ptrdiff_t end, const tr_product *);
    void (*strip_loop)(const tr_strip *, int loop, ptrdiff_t begin, ptrdiff_t end, double *sums);
    /* Copies the first rows visited, of any layout and type, for the four loops below. */
    void (*gather)(const tr_dense *, ptrdiff_t count, double *panel);
    /* Adds weight * d to sums[class] and weight * d^2 to squares. */
    void (*moments)(const tr_dense *, ptrdiff_t count, double *sums, double *squares);
    /* Adds weight times the powers 2, 3 and 4 of scale * d to sums[class * stride][3][column]. */
    void (*power_sums)(const tr_dense *, ptrdiff_t count, const double *scale, ptrdiff_t stride,
                       double *sums);
    /* The weighted sum of t_i t_j over i != j, with t = scale * d^2. */
    double (*fourth_moment)(const tr_dense *, ptrdiff_t count, const double *scale);
    void (*pack)(const tr_dense *, ptrdiff_t count, const tr_packing *, void *panel);
    /* Adds panel' panel to the lower triangle of `out`, and some of it above. The panel's rows and
     * the square `out` are padded to `stride`, a multiple of 8. */
    void (*short_gram)(const double *panel, ptrdiff_t count, ptrdiff_t n_columns, ptrdiff_t stride,
                       double *out);
    tr_byte_gram *byte_gram; /* or NULL, where BLAS's floats are as fast */
    /* small += alpha * lines' block */
    void (*narrow_dots)(const tr_narrow *, double *buffer);
    /* block += alpha * lines small */
    void (*narrow_update)(const tr_narrow *, double *buffer);
    /* Replaces each value, from TR_LEAST_EXPONENT to 0, by its exponential. */
    void (*exponentials)(double *values, ptrdiff_t count);
    /* out = X weights, or out += that. The weights are row-major, and `out` is a slab. */
    void (*slab_combine)(const tr_slab *X, const double *weights, ptrdiff_t width, double *out,
                         int adds);
    /* sums += X' block, column-major, where each sum is spread over step / 2 numbers. */
    void (*slab_overlaps)(const tr_slab *X, const double *block, ptrdiff_t width, double *sums);
    /* The count is a multiple of TR_SLAB_STEP. */
    double (*sum_of_squares)(const double *x, ptrdiff_t count);
    /* x /= max(diagonal + shift, 0) + margin */
    void (*divide)(double *x, ptrdiff_t count, const double *diagonal, double shift, double margin);
    /* out = M[begin:end] in, for row-major blocks whose width is 1 or a multiple of TR_STRIP. */
    void (*sparse_product)(const tr_sparse *M, ptrdiff_t begin, ptrdiff_t end, const double *in,
                           ptrdiff_t width, double *out);
    void (*chebyshev_term)(const tr_term *, ptrdiff_t begin, ptrdiff_t end);
    /* x = (L D L')^-1 x, for one row-major strip. */
    void (*factor_solve)(const tr_factor *, double *x);
} tr_kernel;

/* Lists the kernels that this CPU can run, slowest first. Returns their number. */
int tr_list_kernels(tr_kernel kernels[TR_MAX_KERNELS]);

/* The size of one core's data cache at level 1 or 2, or a usual size if the system does not say. */
ptrdiff_t tr_cache_bytes(int level);

#endif

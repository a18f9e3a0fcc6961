from libc.stdint cimport int32_t


cdef extern from "native/kernel.h" nogil:
    enum:
        TR_F64
        TR_U8
        TR_BYTE_STEPS
        TR_MAX_KERNELS
        TR_GROUP
        TR_MAX_PANEL
        TR_PAD
        TR_MAX_NARROW
        TR_NARROW_BUFFER
        TR_LEAST_EXPONENT
        TR_STRIP
        TR_SLAB_STEP
        TR_SCORE_ROWS
        TR_CENTRE_SCORES
        TR_UPDATE_RESIDUALS
        TR_UPDATE_DIRECTIONS

    ctypedef struct tr_dense:
        const char *data
        Py_ssize_t row_stride, column_stride, n_columns
        int dtype
        const Py_ssize_t *order
        const Py_ssize_t *codes
        const double *weights
        const double *centres

    ctypedef struct tr_packing:
        Py_ssize_t stride
        double unit_weight
        const double *scale

    ctypedef struct tr_csr:
        const void *values
        const void *indices
        const void *indptr
        int dtype, wide_indices
        const Py_ssize_t *codes
        const double *weights

    ctypedef struct tr_product:
        Py_ssize_t width, panel, chunk
        bint crowded
        const double *block "in"
        double *out
        double *scratch
        const double *offsets
        double *totals

    ctypedef struct tr_narrow:
        const double *lines
        double *block
        double *small
        Py_ssize_t n_lines, length, width, line_stride, block_stride, per_line, per_vector
        double alpha

    ctypedef struct tr_strip:
        tr_csr rows, columns
        int width
        const double *added
        double *inverse_diagonal
        double *solution
        double *residual
        double *direction
        double *scores
        double *class_means
        double shifts[8]
        double step[8]
        double momentum[8]

    ctypedef struct tr_slab:
        const double *entries
        Py_ssize_t n_rows, n_columns, ahead

    ctypedef struct tr_sparse:
        const Py_ssize_t *indptr
        const int32_t *indices
        const double *values

    ctypedef struct tr_term:
        const Py_ssize_t *indptr
        const int32_t *indices
        const float *entries
        const float *diagonal
        const float *start
        const float *current
        float *previous
        float constant
        int width

    ctypedef struct tr_factor:
        Py_ssize_t n_supernodes
        const Py_ssize_t *columns
        const Py_ssize_t *row_starts
        const Py_ssize_t *value_starts
        const int32_t *rows
        const double *values

    ctypedef struct tr_kernel:
        const char *name
        int step, widest_fused
        void row_product(const tr_dense *, Py_ssize_t, Py_ssize_t, const tr_product *) nogil
        void row_scores(const tr_dense *, Py_ssize_t, Py_ssize_t, const tr_product *,
                        double *) nogil
        void column_product(const tr_dense *, Py_ssize_t, Py_ssize_t, const tr_product *) nogil
        void column_scores(const tr_dense *, Py_ssize_t, Py_ssize_t, const tr_product *,
                           double *) nogil
        void csr_product(const tr_csr *, Py_ssize_t, Py_ssize_t, const tr_product *) nogil
        void strip_loop(const tr_strip *, int, Py_ssize_t, Py_ssize_t, double *) nogil
        void gather(const tr_dense *, Py_ssize_t, double *) nogil
        void moments(const tr_dense *, Py_ssize_t, double *, double *) nogil
        void power_sums(const tr_dense *, Py_ssize_t, const double *, Py_ssize_t, double *) nogil
        double fourth_moment(const tr_dense *, Py_ssize_t, const double *) nogil
        void pack(const tr_dense *, Py_ssize_t, const tr_packing *, void *) nogil
        void short_gram(const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, double *) nogil
        void (*byte_gram)(const tr_dense *, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t, void *,
                          double *) noexcept nogil
        void narrow_dots(const tr_narrow *, double *) nogil
        void narrow_update(const tr_narrow *, double *) nogil
        void exponentials(double *, Py_ssize_t) nogil
        void slab_combine(const tr_slab *, const double *, Py_ssize_t, double *, int) nogil
        void slab_overlaps(const tr_slab *, const double *, Py_ssize_t, double *) nogil
        double sum_of_squares(const double *, Py_ssize_t) nogil
        void divide(double *, Py_ssize_t, const double *, double, double) nogil
        void sparse_product(const tr_sparse *, Py_ssize_t, Py_ssize_t, const double *, Py_ssize_t,
                            double *) nogil
        void chebyshev_term(const tr_term *, Py_ssize_t, Py_ssize_t) nogil
        void factor_solve(const tr_factor *, double *) nogil

    int tr_list_kernels(tr_kernel *kernels)
    Py_ssize_t tr_cache_bytes(int level)


cdef const tr_kernel *current_kernel() noexcept nogil

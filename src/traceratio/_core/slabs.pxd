from .kernels cimport tr_slab

# A tall matrix, stored one slab of `height` rows after another. Rows beyond its end are zero.
ctypedef struct Tall:
    double *entries
    Py_ssize_t height, n_columns

# A matrix in any layout. The strides count numbers.
ctypedef struct Strided:
    double *entries
    Py_ssize_t per_row, per_column


cdef inline double *column_of(Tall tall, Py_ssize_t slab, Py_ssize_t column) noexcept nogil:
    return tall.entries + (slab * tall.n_columns + column) * tall.height


cdef inline tr_slab slab_of(Tall tall, Py_ssize_t slab, Py_ssize_t first, Py_ssize_t count,
                            bint fetches_next) noexcept nogil:
    return tr_slab(column_of(tall, slab, first), tall.height, count,
                   fetches_next * tall.n_columns * tall.height)


cdef double *aligned(Py_ssize_t count, list owners) except NULL
cdef Strided strided(const double[:, :] matrix) noexcept
cdef void copy_block(Strided source, Strided to, Py_ssize_t n_rows,
                     Py_ssize_t width) noexcept nogil
cdef void load(Strided source, Py_ssize_t first_row, Py_ssize_t n_rows, Py_ssize_t width,
               double *slab, Py_ssize_t height) noexcept nogil
cdef void combine(tr_slab X, const double *weights, Py_ssize_t width, double *out,
                  bint adds) noexcept nogil
cdef Py_ssize_t lanes_for(Py_ssize_t width) noexcept nogil
cdef void add_overlaps(tr_slab X, const double *block, Py_ssize_t width,
                       double *sums) noexcept nogil
cdef double length_of(const double *column, Py_ssize_t height) noexcept nogil

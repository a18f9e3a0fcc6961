from ..kernels cimport TR_STRIP, tr_sparse


cdef class Csr:
    cdef tr_sparse view
    cdef readonly Py_ssize_t size, n_entries
    cdef tuple arrays

    cdef Py_ssize_t first_row(self, int part, int n_parts) noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t width) noexcept nogil:
    """Returns the width of the row-major block in which a sparse product takes these vectors."""
    return width if width == 1 else (width + TR_STRIP - 1) // TR_STRIP * TR_STRIP

"""Matrix products, split over our own threads while BLAS itself stays on one."""

from libc.math cimport fabs
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsymv

from .kernels cimport TR_MAX_NARROW, TR_NARROW_BUFFER, current_kernel, tr_narrow

import numpy as np


cdef extern from "native/parallel.h" nogil:
    void tr_run_parts(tr_task task, void *job, int n_parts)

# Less work than this does not repay starting a thread.
cdef double FLOPS_PER_THREAD = 5e6
# A narrow product repays its set-up on this many lines, this long, that outgrow the cache.
cdef Py_ssize_t FEWEST_LINES = 18, SHORTEST_LINE = 256, FEWEST_ENTRIES = 1 << 17

ctypedef struct Product:
    char op_a, op_b
    Py_ssize_t m, n, k, lda, ldb, ldc
    double alpha, beta
    const double *a
    const double *b
    double *c
    double *partial

ctypedef struct Task:
    tr_task run
    void *job

ctypedef void (*Setter)(int limit) noexcept nogil

cdef Setter setters[8]
cdef int n_setters = 0


def limit_helpers_with(addresses):
    """Takes the functions that set one thread's BLAS limit, which no new thread inherits."""
    global n_setters
    for index, address in enumerate(addresses[:8]):
        setters[index] = <Setter><size_t>address
    n_setters = len(addresses[:8])


cdef void run_limited(void *task, int part, int n_parts) noexcept nogil:
    """Runs one part of a task, after holding a helper thread's BLAS to one thread."""
    cdef int index
    # Part 0 runs on the caller's thread.
    for index in range(n_setters if part else 0):
        setters[index](1)
    (<Task *>task).run((<Task *>task).job, part, n_parts)


cdef void run_parts(tr_task task, void *job, int n_parts) noexcept nogil:
    """Runs the task's parts, each on a thread of its own, and waits for them."""
    cdef Task limited = Task(task, job)
    tr_run_parts(run_limited, &limited, n_parts)


cdef int check_info(blas_int info, const char *routine) except -1 nogil:
    if info != 0:
        with gil:
            raise np.linalg.LinAlgError(
                f"LAPACK's {routine.decode()} failed with info={info}. "
                "Check that the input is finite and of moderate scale."
            )
    return 0


cdef int check_size(Py_ssize_t size) except -1:
    """Refuses a dimension that BLAS's integers cannot hold."""
    if <blas_int>size != size:
        raise ValueError(
            f"A dimension of {size} exceeds the 32-bit integers of SciPy's BLAS. "
            "Use fewer features, or a SciPy built with 64-bit BLAS integers."
        )
    return 0


cdef int parts_for(double flops, int threads) noexcept nogil:
    """Returns how many threads this much work repays, from one to `threads`."""
    return <int>max(1.0, min(<double>threads, flops / FLOPS_PER_THREAD))


cdef bint suits_kernel(tr_narrow job) noexcept nogil:
    """Whether our own kernel does this product faster than BLAS."""
    # With registers of under four numbers, BLAS may well have the better instructions.
    return (current_kernel().step >= 8 and job.width <= TR_MAX_NARROW
            and job.n_lines >= FEWEST_LINES and job.length >= SHORTEST_LINE
            and job.n_lines * job.length >= FEWEST_ENTRIES)


cdef bint multiply_narrow(Product p) noexcept nogil:
    """Multiplies by our own kernel if one operand is a few long vectors. Returns whether it did."""
    cdef double *a = <double *>p.a
    cdef double *b = <double *>p.b
    cdef tr_narrow job
    cdef Py_ssize_t j
    if p.op_a == b'N':
        job = tr_narrow(a, p.c, b, p.k, p.m, p.n, p.lda, p.ldc, 1, p.ldb, p.alpha)
        if p.op_b == b'T':
            job.per_line, job.per_vector = p.ldb, 1
    elif p.op_b == b'T':
        return False
    elif p.n <= p.m:
        job = tr_narrow(a, b, p.c, p.m, p.k, p.n, p.lda, p.ldb, 1, p.ldc, p.alpha)
    else:
        job = tr_narrow(b, a, p.c, p.n, p.k, p.m, p.ldb, p.lda, p.ldc, 1, p.alpha)
    if not suits_kernel(job) or p.beta not in (0, 1):
        return False
    cdef char *memory = <char *>malloc(TR_NARROW_BUFFER * sizeof(double) + 64)
    if not memory:
        return False
    cdef double *buffer = <double *>(memory + 64 - <size_t>memory % 64)
    if p.beta == 0:
        for j in range(p.n):
            memset(p.c + j * p.ldc, 0, p.m * sizeof(double))
    if p.op_a == b'N':
        current_kernel().narrow_update(&job, buffer)
    else:
        current_kernel().narrow_dots(&job, buffer)
    free(memory)
    return True


cdef void multiply(Product p) noexcept nogil:
    """Multiplies on the calling thread, by GEMV, our own kernel or GEMM."""
    cdef blas_int m = p.m, n = p.n, k = p.k, one = 1
    cdef blas_int lda = max(p.lda, 1), ldb = max(p.ldb, 1), ldc = max(p.ldc, 1)
    if m == 0 or n == 0:
        return
    if n == 1 and k > 0:
        dgemv(&p.op_a, &m if p.op_a == b'N' else &k, &k if p.op_a == b'N' else &m, &p.alpha,
              <double *>p.a, &lda, <double *>p.b, &one if p.op_b == b'N' else &ldb, &p.beta,
              p.c, &one)
    elif not multiply_narrow(p):
        dgemm(&p.op_a, &p.op_b, &m, &n, &k, &p.alpha, <double *>p.a, &lda, <double *>p.b, &ldb,
              &p.beta, p.c, &ldc)


cdef void multiply_part(void *job, int part, int n_parts) noexcept nogil:
    """Multiplies a share of the inner dimension if `partial` is set, or else of C's longer side."""
    cdef Product p = (<Product *>job)[0]
    cdef Py_ssize_t length = p.k if p.partial else max(p.m, p.n)
    cdef Py_ssize_t first = length * part // n_parts
    cdef Py_ssize_t count = length * (part + 1) // n_parts - first
    if p.partial:
        p.k = count
        p.a += first * (p.lda if p.op_a == b'N' else 1)
        p.b += first * (1 if p.op_b == b'N' else p.ldb)
        if part > 0:
            p.c, p.ldc, p.beta = p.partial + (part - 1) * p.m * p.n, p.m, 0
    elif p.m >= p.n:
        p.m = count
        p.a += first * (1 if p.op_a == b'N' else p.lda)
        p.c += first
    else:
        p.n = count
        p.b += first * (p.ldb if p.op_b == b'N' else 1)
        p.c += first * p.ldc
    multiply(p)


cdef void gemm(char op_a, char op_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double alpha,
               const double *a, Py_ssize_t lda, const double *b, Py_ssize_t ldb, double beta,
               double *c, Py_ssize_t ldc, int threads) noexcept nogil:
    """Sets C = alpha op(A) op(B) + beta C as BLAS's dgemm does, on up to `threads` threads."""
    cdef Product p = Product(op_a, op_b, m, n, k, lda, ldb, ldc, alpha, beta, a, b, c, NULL)
    cdef int n_parts = parts_for(2.0 * max(m, 8) * max(n, 8) * max(k, 8), threads)
    cdef Py_ssize_t part, i, j
    if n_parts > 1 and k > 4 * max(m, n):
        # Without this memory, splitting the result instead is slower but still right.
        p.partial = <double *>malloc((n_parts - 1) * m * n * sizeof(double))
    run_parts(multiply_part, &p, n_parts)
    if p.partial:
        for part in range(n_parts - 1):
            for j in range(n):
                for i in range(m):
                    c[j * ldc + i] += p.partial[(part * n + j) * m + i]
        free(p.partial)


def matmul(a, b, int threads, minuend=None):
    """a @ b, or `minuend` less that, in column-major order.

    Contiguous float64 operands are not copied, and a column-major minuend is overwritten.
    """
    cdef char op_a = b'N' if a.flags.f_contiguous else b'T'
    cdef char op_b = b'N' if b.flags.f_contiguous else b'T'
    cdef const double[::1, :] left = np.asfortranarray(a if op_a == b'N' else a.T, np.float64)
    cdef const double[::1, :] right = np.asfortranarray(b if op_b == b'N' else b.T, np.float64)
    cdef Py_ssize_t m = a.shape[0], k = a.shape[1], n = b.shape[1]
    if b.shape[0] != k:
        raise ValueError(f"Cannot multiply shapes {a.shape} and {b.shape}.")
    check_size(max(m, n, k))
    cdef bint subtracts = minuend is not None
    if subtracts and minuend.shape != (m, n):
        raise ValueError(f"Cannot subtract shape {(m, n)} from {minuend.shape}.")
    if m == 0 or n == 0 or k == 0:
        return minuend if subtracts else np.zeros((m, n), order="F")
    result = np.asfortranarray(minuend, np.float64) if subtracts else np.empty((m, n), order="F")
    cdef double[::1, :] out = result
    with nogil:
        gemm(op_a, op_b, m, n, k, -1 if subtracts else 1, &left[0, 0], left.shape[0], &right[0, 0],
             right.shape[0], subtracts, &out[0, 0], m, threads)
    return result


def symmetric_matvec(const double[::1, :] matrix, const double[::1] vector):
    """matrix @ vector as a column, reading one triangle."""
    cdef blas_int n = matrix.shape[0], step = 1
    cdef double one = 1, zero = 0
    if matrix.shape[1] != n or vector.shape[0] != n:
        raise ValueError("The matrix must be square and as long as the vector.")
    result = np.zeros((n, 1))
    cdef double[:, ::1] out = result
    with nogil:
        dsymv("L", &n, &one, <double *>&matrix[0, 0], &n, <double *>&vector[0], &step, &zero,
              &out[0, 0], &step)
    return result


def asymmetry(const double[::1, :] matrix):
    """The largest |m_ij - m_ji| and the largest |m_ij|; the first is NaN unless all are finite."""
    cdef Py_ssize_t n = matrix.shape[0], tile, i, j
    cdef double worst = 0, largest = 0, total = 0, difference
    with nogil:
        for tile in range(0, n, 32):
            for j in range(min(tile + 32, n)):
                for i in range(max(tile, j), min(tile + 32, n)):
                    difference = fabs(matrix[i, j] - matrix[j, i])
                    total += difference
                    worst = max(worst, difference)
                    largest = max(largest, fabs(matrix[i, j]))
    return worst + 0 * total, largest


cdef void mirror(double *matrix, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t tile, i, j
    for tile in range(0, n, 32):
        for j in range(min(tile + 32, n)):
            for i in range(max(tile, j), min(tile + 32, n)):
                matrix[i * n + j] = matrix[j * n + i]


def mirror_lower(double[::1, :] matrix):
    """Copies the lower triangle of a square matrix over the upper one."""
    with nogil:
        mirror(&matrix[0, 0], min(matrix.shape[0], matrix.shape[1]))

"""The factorisation P M P' = L D L' of a sparse symmetric matrix, without pivoting.

It goes by supernodes: runs of columns with the same rows below their diagonal block, which are
stored as dense arrays. Each supernode in turn takes the updates of the earlier ones that have rows
among its columns, and is then factorised (the left-looking method of Ng and Peyton, 1993).
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dtrsm

from .csr cimport Csr
from ..kernels cimport TR_STRIP, current_kernel, tr_factor
from ..linalg cimport blas_int, gemm, parts_for, run_parts
from ..slabs cimport Strided, aligned, strided

import numpy as np

from .fill import places_in

cdef enum:
    NONE = -1
    # A wider supernode would spend too much on its own triangle, and outgrow the cache in a solve.
    WIDEST = 64
    # An update with fewer multiplications than this does not repay a call of BLAS.
    LEAST_FOR_BLAS = 600
    # The multiplications between two looks for Ctrl-C.
    UNINTERRUPTED = 100_000_000

ctypedef struct Solve:
    tr_factor factor
    const Py_ssize_t *places
    const Py_ssize_t *columns
    Py_ssize_t size, width
    Strided block
    double *strips
    double *out


cdef class Supernodes:
    """The shape of a factor, from the outcome of `fill.elimination_tree`."""

    cdef readonly Py_ssize_t size, count, tallest, n_bytes
    cdef const Py_ssize_t[::1] order, parents
    cdef Py_ssize_t[::1] columns, row_starts, value_starts

    def __cinit__(self, const Py_ssize_t[::1] order, const Py_ssize_t[::1] parents,
                  const Py_ssize_t[::1] counts):
        cdef Py_ssize_t size = order.shape[0], s = 0, first = 0, j
        self.size, self.order, self.parents = size, order, parents
        self.columns, self.row_starts, self.value_starts = np.zeros((3, size + 1), np.intp)
        for j in range(1, size + 1):
            if (j == size or parents[j - 1] != j or counts[j - 1] != counts[j] + 1
                    or j - first == WIDEST):
                self.row_starts[s + 1] = self.row_starts[s] + counts[first]
                self.value_starts[s + 1] = self.value_starts[s] + counts[first] * (j - first)
                self.tallest = max(self.tallest, counts[first])
                s += 1
                self.columns[s] = first = j
        self.count = s
        # The values and the rows, and the work arrays of the factorisation.
        self.n_bytes = (8 * self.value_starts[s] + 4 * self.row_starts[s]
                        + 8 * (6 * size + WIDEST * self.tallest))


cdef class Factor:
    """The factors of a matrix whose entries lie within the pattern that gave the supernodes.

    `is_regular` is False if a pivot was zero or not finite. Otherwise the matrix has `n_negative`
    negative eigenvalues, as many as D has negative entries (Sylvester's law of inertia).
    """

    cdef readonly bint is_regular
    cdef readonly Py_ssize_t n_negative
    cdef Supernodes shape
    cdef int32_t[::1] rows
    cdef double[::1] values
    cdef Py_ssize_t[::1] places  # of the matrix's rows, in the order of elimination
    # Only while factorising: each row's supernode, and its place in the present supernode.
    cdef Py_ssize_t[::1] owners, slots
    cdef double[::1] update
    cdef int threads

    def __cinit__(self, Supernodes shape, Csr pattern, Csr matrix, const double[::1] added,
                  int threads):
        """It factorises the matrix plus diag(added)."""
        if not shape.size == pattern.size == matrix.size == added.shape[0]:
            raise ValueError("The matrices do not match the supernodes.")
        self.shape, self.threads, self.places = shape, threads, places_in(shape.order)
        self.rows = np.empty(shape.row_starts[shape.count], np.int32)
        self.values = np.zeros(shape.value_starts[shape.count])
        widths = np.diff(shape.columns[:shape.count + 1])
        self.owners = np.repeat(np.arange(shape.count, dtype=np.intp), widths)
        self.slots = np.zeros(shape.size, np.intp)
        self.update = np.empty(WIDEST * (shape.tallest + WIDEST))
        cdef Py_ssize_t[:, ::1] work = np.full((3, shape.count), NONE, np.intp)
        with nogil:
            self.find_rows(pattern, &work[0, 0], &work[1, 0])
            work[:, :] = NONE
            self.is_regular = self.factorise(matrix, &added[0], &work[0, 0], &work[1, 0],
                                             &work[2, 0])
        self.owners = self.slots = None
        self.update = None

    cdef void find_rows(self, Csr pattern, Py_ssize_t *ends, Py_ssize_t *last_row) noexcept nogil:
        """Lists each supernode's rows. Row i is in those on the paths from its entries up to i."""
        cdef Py_ssize_t s, row, entry, column
        for s in range(self.shape.count):
            ends[s] = self.shape.row_starts[s]
        for row in range(self.shape.size):
            s = self.owners[row]
            self.rows[ends[s]], last_row[s] = row, row
            ends[s] += 1
            for entry in range(pattern.view.indptr[self.shape.order[row]],
                               pattern.view.indptr[self.shape.order[row] + 1]):
                column = self.places[pattern.view.indices[entry]]
                while column < row and last_row[self.owners[column]] != row:
                    s = self.owners[column]
                    self.rows[ends[s]], last_row[s] = row, row
                    ends[s] += 1
                    column = self.shape.parents[self.shape.columns[s + 1] - 1]

    cdef bint factorise(self, Csr matrix, const double *added, Py_ssize_t *waiting,
                        Py_ssize_t *links, Py_ssize_t *next_rows) except -1 nogil:
        """Finds the values. A finished supernode waits in the list of the next that it updates."""
        cdef Py_ssize_t s, earlier, following, work = 0
        for s in range(self.shape.count):
            self.assemble(s, matrix, added)
            earlier, next_rows[s] = waiting[s], self.shape.columns[s + 1] - self.shape.columns[s]
            while earlier != NONE:
                following = links[earlier]
                next_rows[earlier] = self.subtract(earlier, next_rows[earlier], s, &work)
                self.wait(earlier, next_rows[earlier], waiting, links)
                earlier = following
            if not self.eliminate(s):
                return False
            self.wait(s, next_rows[s], waiting, links)
            if work > UNINTERRUPTED:
                work = 0
                with gil:
                    PyErr_CheckSignals()
        return True

    cdef inline void wait(self, Py_ssize_t s, Py_ssize_t next_row, Py_ssize_t *waiting,
                          Py_ssize_t *links) noexcept nogil:
        """Puts a supernode in the list of the one that owns its next row, if it has one."""
        cdef Py_ssize_t at = self.shape.row_starts[s] + next_row, owner
        if at < self.shape.row_starts[s + 1]:
            owner = self.owners[self.rows[at]]
            links[s], waiting[owner] = waiting[owner], s

    cdef void assemble(self, Py_ssize_t s, Csr matrix, const double *added) noexcept nogil:
        """Notes where each of a supernode's rows lies in it, and writes the matrix's entries."""
        cdef Py_ssize_t first = self.shape.columns[s], width = self.shape.columns[s + 1] - first
        cdef Py_ssize_t start = self.shape.row_starts[s], r, j, node, entry
        cdef Py_ssize_t height = self.shape.row_starts[s + 1] - start, slot
        cdef double *L = &self.values[self.shape.value_starts[s]]
        for r in range(height):
            self.slots[self.rows[start + r]] = r
        for j in range(width):
            node = self.shape.order[first + j]
            L[j * width + j] = added[node]
            for entry in range(matrix.view.indptr[node], matrix.view.indptr[node + 1]):
                r = self.places[matrix.view.indices[entry]]
                slot = self.slots[r]
                if r >= first + j and slot < height and self.rows[start + slot] == r:
                    L[slot * width + j] += matrix.view.values[entry]

    cdef Py_ssize_t subtract(self, Py_ssize_t source, Py_ssize_t begin, Py_ssize_t s,
                             Py_ssize_t *work) noexcept nogil:
        """Takes L D L' of an earlier supernode off supernode s, and returns its next row."""
        cdef Py_ssize_t first = self.shape.columns[s], width = self.shape.columns[s + 1] - first
        cdef Py_ssize_t depth = self.shape.columns[source + 1] - self.shape.columns[source]
        cdef const int32_t *rows = &self.rows[self.shape.row_starts[source] + begin]
        cdef Py_ssize_t height = self.shape.row_starts[source + 1] - self.shape.row_starts[source]
        cdef Py_ssize_t m = height - begin
        cdef const double *D = &self.values[self.shape.value_starts[source]]
        cdef const double *L = D + begin * depth
        cdef double *scaled = &self.update[0]
        cdef double *product = scaled + WIDEST * WIDEST
        cdef double *own = &self.values[self.shape.value_starts[s]]
        cdef double *to
        cdef double total
        cdef Py_ssize_t n = 0, r, c, j
        while n < m and rows[n] < first + width:
            for j in range(depth):
                scaled[n * depth + j] = L[n * depth + j] * D[j * depth + j]
            n += 1
        cdef bint by_blas = depth > 1 and m * n * depth >= LEAST_FOR_BLAS
        if by_blas:
            gemm(b'T', b'N', n, m, depth, 1, scaled, depth, L, depth, 0, product, n, self.threads)
        for r in range(m):
            to = own + self.slots[rows[r]] * width
            for c in range(min(n, r + 1) if by_blas else 0):
                to[rows[c] - first] -= product[r * n + c]
            for c in range(0 if by_blas else min(n, r + 1)):
                total = 0
                for j in range(depth):
                    total += L[r * depth + j] * scaled[c * depth + j]
                to[rows[c] - first] -= total
        work[0] += m * n * (depth + 16)
        return begin + n

    cdef bint eliminate(self, Py_ssize_t s) noexcept nogil:
        """Factorises a supernode that has all its updates. Returns False at a zero pivot."""
        cdef Py_ssize_t width = self.shape.columns[s + 1] - self.shape.columns[s], r, j, i
        cdef Py_ssize_t height = self.shape.row_starts[s + 1] - self.shape.row_starts[s]
        cdef double *L = &self.values[self.shape.value_starts[s]]
        cdef double *row
        cdef double inverses[64]
        cdef double one = 1, total
        cdef blas_int m = width, n = height - width
        cdef bint by_blas = width * width * n >= 2 * LEAST_FOR_BLAS
        for r in range(height):
            row = L + r * width
            if r == width and by_blas:
                dtrsm("L", "U", "T", "U", &m, &n, &one, L, &m, row, &m)
            for j in range(1, 0 if r >= width and by_blas else min(r, width)):
                total = 0
                for i in range(j):
                    total += row[i] * L[j * width + i]
                row[j] -= total
            total = 0
            for j in range(min(r, width)):  # from L D to L
                total += row[j] * (row[j] * inverses[j])
                row[j] *= inverses[j]
            if r < width:
                row[r] -= total
                inverses[r] = 1 / row[r]
                self.n_negative += row[r] < 0
                if not (isfinite(inverses[r]) and isfinite(row[r])):
                    return False
        return True

    def solve(self, const double[:, :] block, const Py_ssize_t[::1] columns, int threads):
        """Returns the matrix's inverse times these columns. Each thread takes whole strips."""
        cdef Supernodes shape = self.shape
        cdef Py_ssize_t width = columns.shape[0], j
        if block.shape[0] != shape.size or not self.is_regular:
            raise ValueError("The block does not match a regular factor.")
        for j in range(width):
            if not 0 <= columns[j] < block.shape[1]:
                raise ValueError("There is no such column.")
        cdef int n_parts = min(parts_for(8.0 * width * self.values.shape[0], threads),
                               (width + TR_STRIP - 1) // TR_STRIP)
        result, owners = np.empty((shape.size, width), order="F"), []
        cdef Solve job = Solve(
            tr_factor(shape.count, &shape.columns[0], &shape.row_starts[0], &shape.value_starts[0],
                      &self.rows[0], &self.values[0]),
            &self.places[0], &columns[0], shape.size, width, strided(block),
            aligned(n_parts * shape.size * TR_STRIP, owners), strided(result).entries,
        )
        with nogil:
            run_parts(solve_strips, &job, n_parts)
        return result


cdef void solve_strips(void *task, int part, int n_parts) noexcept nogil:
    cdef const Solve *job = <Solve *>task
    cdef Py_ssize_t first = part * TR_STRIP, count, row, j
    cdef double *strip = job.strips + part * job.size * TR_STRIP
    cdef const double *source
    cdef double *line
    while first < job.width:
        count = min(TR_STRIP, job.width - first)
        for row in range(job.size):
            source = job.block.entries + row * job.block.per_row
            line = strip + job.places[row] * TR_STRIP
            memset(line, 0, TR_STRIP * sizeof(double))
            for j in range(count):
                line[j] = source[job.columns[first + j] * job.block.per_column]
        current_kernel().factor_solve(&job.factor, strip)
        for row in range(job.size):
            line = strip + job.places[row] * TR_STRIP
            for j in range(count):
                job.out[(first + j) * job.size + row] = line[j]
        first += n_parts * TR_STRIP

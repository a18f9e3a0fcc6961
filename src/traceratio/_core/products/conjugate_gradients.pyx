"""Preconditioned conjugate gradients for (S_W + diagonal) x = b, where S_W is that of sparse rows.

The right-hand sides are solved in strips of up to eight, interleaved so that each entry of X meets
a whole strip in one cache line. Threads take strips of their own, halved if that gives each one,
since threads that share a strip trade all of it between their caches at every step. They share
only where there are still more threads than strips.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memset

from ..kernels cimport (
    TR_CENTRE_SCORES, TR_F64, TR_SCORE_ROWS, TR_STRIP, TR_UPDATE_DIRECTIONS, TR_UPDATE_RESIDUALS,
    current_kernel, tr_csr, tr_strip,
)
from ..linalg cimport run_parts, tr_take_next

import numpy as np

# Fewer entries of X than this do not repay starting a thread for one loop.
cdef Py_ssize_t ENTRIES_PER_THREAD = 100000
# A thread reads about this many entries between two checks for Ctrl-C.
cdef Py_ssize_t ENTRIES_PER_CHECK = 50000000

ctypedef struct System:
    Py_ssize_t n_rows, n_columns, n_classes, n_vectors, max_steps, steps_per_check
    const double *class_weights
    const double *variances
    const double *shifts
    const double *tolerances
    const double *right_sides
    double *solutions
    Py_ssize_t *n_steps
    # Where each of a strip's threads begins, among the rows and among the columns.
    const Py_ssize_t *row_bounds
    const Py_ssize_t *column_bounds
    int n_parts
    long *n_taken

# A worker solves whichever strip is next, and is now at the one from vector `first` on.
ctypedef struct Worker:
    const System *system
    tr_strip strip
    Py_ssize_t first, n_steps, sums_size
    bint is_started
    int loop
    double *sums
    double squares[TR_STRIP]
    double products[TR_STRIP]
    double curvatures[TR_STRIP]


cdef void run_loop_part(void *shared, int part, int n_parts) noexcept nogil:
    """Runs the worker's loop on one thread's share of the rows or the columns."""
    cdef Worker *w = <Worker *>shared
    cdef bint over_rows = w.loop == TR_SCORE_ROWS or w.loop == TR_CENTRE_SCORES
    cdef const Py_ssize_t *bounds = w.system.row_bounds if over_rows else w.system.column_bounds
    cdef Py_ssize_t end = bounds[part + 1 if n_parts > 1 else w.system.n_parts]
    current_kernel().strip_loop(&w.strip, w.loop, bounds[part], end, w.sums + part * w.sums_size)


cdef void run_loop(Worker *w, int loop, int n_parts) noexcept nogil:
    """Runs a loop of the kernel, and leaves its sums, added in a fixed order, in `w.sums`."""
    cdef Py_ssize_t part, i
    w.loop = loop
    memset(w.sums, 0, n_parts * w.sums_size * sizeof(double))
    run_parts(run_loop_part, w, n_parts)
    for part in range(1, n_parts):
        for i in range(w.sums_size):
            w.sums[i] += w.sums[part * w.sums_size + i]


cdef inline Py_ssize_t vectors_in_strip(const Worker *w) noexcept nogil:
    """Returns how many of the strip's lanes hold a vector; the last strip may not be full."""
    return min(<Py_ssize_t>w.strip.width, w.system.n_vectors - w.first)


cdef void start_strip(Worker *w) noexcept nogil:
    """Starts from zero. The strip shares one preconditioner, made for its mean shift."""
    cdef const System *system = w.system
    cdef tr_strip *s = &w.strip
    cdef Py_ssize_t p = system.n_columns, count = vectors_in_strip(w), j, lane
    cdef double mean_shift = 0, entry
    for lane in range(s.width):
        s.shifts[lane] = system.shifts[w.first + lane] if lane < count else 0
        s.step[lane] = s.momentum[lane] = w.squares[lane] = w.products[lane] = 0
        mean_shift += s.shifts[lane] / count
    for j in range(p):
        s.inverse_diagonal[j] = 1 / (system.variances[j] + s.added[j] + mean_shift)
        for lane in range(s.width):
            entry = system.right_sides[(w.first + lane) * p + j] if lane < count else 0
            s.residual[j * s.width + lane] = entry
            s.solution[j * s.width + lane] = s.direction[j * s.width + lane] = 0
            w.squares[lane] += entry * entry
            w.products[lane] += entry * entry * s.inverse_diagonal[j]
    update_directions(w)
    w.n_steps, w.is_started = 0, True


cdef void update_directions(Worker *w) noexcept nogil:
    """Moves the solutions, and sets the next directions and the added diagonal's curvatures."""
    cdef Py_ssize_t lane
    run_loop(w, TR_UPDATE_DIRECTIONS, w.system.n_parts)
    for lane in range(w.strip.width):
        w.curvatures[lane] = w.sums[lane]


cdef void take_step(Worker *w) noexcept nogil:
    """Takes one conjugate gradient step for every vector of the strip that is still open."""
    cdef tr_strip *s = &w.strip
    cdef Py_ssize_t code, lane
    cdef double curvature, weight
    run_loop(w, TR_SCORE_ROWS, w.system.n_parts)
    for code in range(w.system.n_classes):
        weight = w.system.class_weights[code]
        for lane in range(code * s.width, (code + 1) * s.width):
            s.class_means[lane] = w.sums[lane] / weight if weight else 0
    run_loop(w, TR_CENTRE_SCORES, 1)
    for lane in range(s.width):
        curvature = w.curvatures[lane] + w.sums[lane]
        s.step[lane] = w.products[lane] / curvature if is_open(w, lane) and curvature > 0 else 0
    run_loop(w, TR_UPDATE_RESIDUALS, w.system.n_parts)
    for lane in range(s.width):
        s.momentum[lane] = w.sums[TR_STRIP + lane] / w.products[lane] if s.step[lane] else 0
        w.squares[lane], w.products[lane] = w.sums[lane], w.sums[TR_STRIP + lane]
    update_directions(w)
    w.n_steps += 1


cdef inline bint is_open(const Worker *w, Py_ssize_t lane) noexcept nogil:
    """Whether this vector of the strip has yet to reach its tolerance."""
    return (lane < vectors_in_strip(w)
            and w.squares[lane] > w.system.tolerances[w.first + lane] ** 2)


cdef bint is_finished(const Worker *w) noexcept nogil:
    """Whether every vector of the strip has converged, or the steps have run out."""
    cdef Py_ssize_t lane
    for lane in range(w.strip.width):
        if is_open(w, lane):
            return w.n_steps >= w.system.max_steps
    return True


cdef void finish_strip(Worker *w) noexcept nogil:
    """Writes out the strip's solutions and counts of steps, and moves to the next strip."""
    cdef Py_ssize_t p = w.system.n_columns, width = w.strip.width, j, lane
    for lane in range(vectors_in_strip(w)):
        w.system.n_steps[w.first + lane] = w.n_steps
    for j in range(p):
        for lane in range(vectors_in_strip(w)):
            w.system.solutions[(w.first + lane) * p + j] = w.strip.solution[j * width + lane]
    w.first = tr_take_next(w.system.n_taken) * width
    w.is_started = False


cdef void advance(void *workers, int index, int n_workers) noexcept nogil:
    """Works through one worker's strips for `steps_per_check` steps, or until none is left."""
    cdef Worker *w = <Worker *>workers + index
    cdef Py_ssize_t steps_left = w.system.steps_per_check
    while steps_left and w.first < w.system.n_vectors:
        if not w.is_started:
            start_strip(w)
        elif is_finished(w):
            finish_strip(w)
        else:
            take_step(w)
            steps_left -= 1


cdef const void *first_byte(array) except? NULL:
    cdef const unsigned char[::1] view = array.view(np.uint8)
    return &view[0]


cdef tr_csr as_lines(X) except *:
    """Returns the kernel's view of a float64 CSR matrix, without labels or weights."""
    if X.dtype != np.float64 or X.indices.dtype != X.indptr.dtype:
        raise TypeError("The matrix's index or value type is not one that the kernel reads.")
    return tr_csr(first_byte(X.data), first_byte(X.indices), first_byte(X.indptr), TR_F64,
                  X.indices.itemsize == 8, NULL, NULL)


def _balanced_bounds(X, int n_parts):
    """Cuts the lines of X into equal shares of work, where a line costs as much as four entries."""
    work = X.indptr + 4 * np.arange(len(X.indptr), dtype=np.int64)
    parts = np.arange(n_parts + 1, dtype=np.int64)
    return work.searchsorted(work[len(work) - 1] * parts // n_parts)


def solve(X, transposed, const Py_ssize_t[::1] codes, const double[::1] weights,
          const double[::1] variances, const double[::1] added, const double[::1] shifts,
          const double[::1, :] right_sides, const double[::1] tolerances, Py_ssize_t max_steps,
          int threads):
    """Solves (S_W + diag(added) + shifts[c] I) x = right_sides[:, c] for each column c.

    X and its transpose are valid CSR matrices, and the rows' weights sum to one. The preconditioner
    takes `variances` for the diagonal of S_W. A column is done when the norm of its residual is
    within its tolerance. Returns the solutions, and the steps that each one's strip took.
    """
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], count = right_sides.shape[1]
    if not (transposed.shape == (p, n) and codes.shape[0] == weights.shape[0] == n
            and variances.shape[0] == added.shape[0] == right_sides.shape[0] == p
            and shifts.shape[0] == tolerances.shape[0] == count):
        raise ValueError("The arrays do not match the matrix.")
    cdef const double[::1] class_weights = np.bincount(codes, weights)
    cdef Py_ssize_t g = class_weights.shape[0], entries = X.nnz + n + p
    cdef int width = count if count <= 2 else 4 if count <= 4 * threads else TR_STRIP
    cdef int n_workers = max(1, min(threads, (count + width - 1) // max(width, 1)))
    cdef int n_parts = max(1, min(threads // n_workers, entries // ENTRIES_PER_THREAD))
    cdef const Py_ssize_t[::1] row_bounds = _balanced_bounds(X, n_parts)
    cdef const Py_ssize_t[::1] column_bounds = _balanced_bounds(transposed, n_parts)
    cdef double[::1, :] solutions = np.empty((p, count), order="F")
    cdef Py_ssize_t[::1] n_steps = np.zeros(count, np.intp)
    cdef long n_taken = n_workers
    cdef System system = System(
        n, p, g, count, max_steps, 1 + ENTRIES_PER_CHECK // entries, &class_weights[0],
        &variances[0], &shifts[0], &tolerances[0], &right_sides[0, 0], &solutions[0, 0],
        &n_steps[0], &row_bounds[0], &column_bounds[0], n_parts, &n_taken,
    )
    cdef Py_ssize_t sums_size = (g + 2) * TR_STRIP, index
    cdef double[:, ::1] space = np.zeros(
        (n_workers, (3 * p + n + g) * width + p + n_parts * sums_size + TR_STRIP))
    cdef unsigned char[::1] memory = np.zeros(n_workers * sizeof(Worker), np.uint8)
    cdef Worker *workers = <Worker *>&memory[0]
    cdef tr_strip *s
    for index in range(n_workers):
        s = &workers[index].strip
        s.rows, s.columns, s.width, s.added = as_lines(X), as_lines(transposed), width, &added[0]
        s.rows.codes, s.rows.weights = &codes[0], &weights[0]
        s.direction = &space[index, (64 - <size_t>&space[index, 0] % 64) // 8]  # a cache line
        s.residual, s.solution = s.direction + p * width, s.direction + 2 * p * width
        s.scores = s.solution + p * width
        s.class_means = s.scores + n * width
        s.inverse_diagonal = s.class_means + g * width
        workers[index].sums, workers[index].sums_size = s.inverse_diagonal + p, sums_size
        workers[index].system, workers[index].first = &system, index * width
    for index in range(n_workers):
        while workers[index].first < count:
            with nogil:
                run_parts(advance, workers, n_workers)
            PyErr_CheckSignals()
    return np.asarray(solutions), np.asarray(n_steps)


def step_on_rows(const double[:, :] image, double[:, ::1] solution, double[:, ::1] residual,
                 double[:, ::1] direction, const Py_ssize_t[::1] codes, const double[::1] weights,
                 const double[::1] shifts, double[::1] squares):
    """Takes one plain step for (C X X' W + shifts[c] I) a = b, with a row for each row of X.

    W holds the weights, in whose inner product that matrix is symmetric, and C takes out the class
    means. `image` is X X' W `direction`, and `squares` holds the residuals' squared norms. Returns
    the Rayleigh quotient of each old direction, without its shift.
    """
    cdef Py_ssize_t n = solution.shape[0], m = solution.shape[1], i, c
    if not (image.shape[0] == residual.shape[0] == direction.shape[0] == codes.shape[0] == n
            and image.shape[1] == residual.shape[1] == direction.shape[1] == shifts.shape[0] == m
            and weights.shape[0] == n and squares.shape[0] == m):
        raise ValueError("The arrays do not match the rows.")
    cdef const double[::1] class_weights = np.bincount(codes, weights)
    cdef double[:, ::1] means = np.zeros((class_weights.shape[0], m))
    cdef double[::1] quotients, lengths, steps, fresh
    quotients, lengths, steps, fresh = np.zeros((4, m))
    cdef double share, curvature
    with nogil:
        for i in range(n):
            share = weights[i] / class_weights[codes[i]] if weights[i] else 0
            for c in range(m):
                means[codes[i], c] += share * image[i, c]
                quotients[c] += weights[i] * direction[i, c] * image[i, c]
                lengths[c] += weights[i] * direction[i, c] * direction[i, c]
        for c in range(m):
            curvature = quotients[c] + shifts[c] * lengths[c]
            steps[c] = squares[c] / curvature if curvature > 0 else 0
            quotients[c] = max(quotients[c], 0.0) / lengths[c] if lengths[c] else 0
        for i in range(n):
            for c in range(m):
                solution[i, c] += steps[c] * direction[i, c]
                residual[i, c] -= steps[c] * (
                    image[i, c] - means[codes[i], c] + shifts[c] * direction[i, c])
                fresh[c] += weights[i] * residual[i, c] * residual[i, c]
        for c in range(m):
            steps[c], squares[c] = fresh[c] / squares[c] if squares[c] else 0, fresh[c]
        for i in range(n):
            for c in range(m):
                direction[i, c] = residual[i, c] + steps[c] * direction[i, c]
    return np.asarray(quotients)

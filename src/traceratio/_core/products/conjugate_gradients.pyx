"""Preconditioned conjugate gradients for (S_W + diagonal) x = b, where S_W is that of sparse rows.

The right-hand sides are solved in strips of up to eight, interleaved so that each entry of X meets
a whole strip in one cache line. Threads take strips of their own, halved if that gives each one,
since threads that share a strip trade all of it between their caches at every step. They share
only where there are still more threads than strips.

On the *rows' side*, the same iteration solves (P Y Y' + shift I) u = b, with an entry of u for each
row. Y is X with each row times the root of its weight, and P takes the class means out of Y. These
vectors are short, so sharing a strip costs little, and none is halved.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.string cimport memset

from ..kernels cimport (
    TR_CENTRE_SCORES, TR_F64, TR_SCORE_ROWS, TR_STRIP, TR_UPDATE_DIRECTIONS, TR_UPDATE_RESIDUALS,
    current_kernel, tr_csr, tr_product, tr_strip,
)
from ..linalg cimport run_parts, tr_take_next

import numpy as np

# Fewer entries of X than this do not repay starting a thread for one loop.
cdef Py_ssize_t ENTRIES_PER_THREAD = 100000
# A thread reads about this many entries between two checks for Ctrl-C.
cdef Py_ssize_t ENTRIES_PER_CHECK = 50000000

# The one loop of the rows' side that threads share. It leaves X X' `scores` in the sums.
cdef int MULTIPLY_COLUMNS = -1

ctypedef struct System:
    bint on_rows
    Py_ssize_t length, n_classes, n_vectors, max_steps, steps_per_check
    const double *class_weights
    const double *root_weights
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
    Py_ssize_t first, n_steps, n_sums, sums_stride
    bint is_started
    int loop
    double *sums
    double squares[TR_STRIP]
    double products[TR_STRIP]
    double curvatures[TR_STRIP]
    # What turns `squares` into those of the residuals of x.
    double gains[TR_STRIP]


cdef void run_loop_part(void *shared, int part, int n_parts) noexcept nogil:
    """Runs the worker's loop on one thread's share of the rows or the columns."""
    cdef Worker *w = <Worker *>shared
    cdef bint over_rows = (w.loop != MULTIPLY_COLUMNS if w.system.on_rows
                           else w.loop == TR_SCORE_ROWS or w.loop == TR_CENTRE_SCORES)
    cdef const Py_ssize_t *bounds = w.system.row_bounds if over_rows else w.system.column_bounds
    cdef Py_ssize_t end = bounds[part + 1 if n_parts > 1 else w.system.n_parts]
    cdef double *sums = w.sums + part * w.sums_stride
    cdef double one_class[2][TR_STRIP]  # whose offsets are zero, and whose totals are not needed
    cdef tr_product job
    memset(sums, 0, w.n_sums * sizeof(double))
    if w.loop == MULTIPLY_COLUMNS:
        memset(one_class, 0, sizeof(one_class))
        job.width, job.block, job.out = w.strip.width, w.strip.scores, sums
        job.offsets, job.totals = one_class[0], one_class[1]
        current_kernel().csr_product(&w.strip.columns, bounds[part], end, &job)
    else:
        current_kernel().strip_loop(&w.strip, w.loop, bounds[part], end, sums)


cdef void run_loop(Worker *w, int loop, int n_parts) noexcept nogil:
    """Runs a loop of the kernel, and leaves its sums, added in a fixed order, in `w.sums`."""
    cdef Py_ssize_t part, i
    w.loop = loop
    w.n_sums = w.sums_stride if loop == MULTIPLY_COLUMNS else (w.system.n_classes + 2) * TR_STRIP
    run_parts(run_loop_part, w, n_parts)
    for part in range(1, n_parts):
        for i in range(w.n_sums):
            w.sums[i] += w.sums[part * w.sums_stride + i]


cdef inline Py_ssize_t vectors_in_strip(const Worker *w) noexcept nogil:
    """Returns how many of the strip's lanes hold a vector; the last strip may not be full."""
    return min(<Py_ssize_t>w.strip.width, w.system.n_vectors - w.first)


cdef void start_strip(Worker *w) noexcept nogil:
    """Starts from zero. The strip shares one preconditioner, made for its mean shift."""
    cdef const System *system = w.system
    cdef tr_strip *s = &w.strip
    cdef Py_ssize_t p = system.length, count = vectors_in_strip(w), j, lane
    cdef double mean_shift = 0, entry
    for lane in range(s.width):
        s.shifts[lane] = system.shifts[w.first + lane] if lane < count else 0
        s.step[lane] = s.momentum[lane] = w.squares[lane] = w.products[lane] = 0
        w.gains[lane] = INFINITY if system.on_rows else 1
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
    run_loop(w, TR_UPDATE_DIRECTIONS, 1 if w.system.on_rows else w.system.n_parts)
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


cdef inline void take_step_on_rows(Worker *w, const Py_ssize_t width) noexcept nogil:
    """Takes one step on the rows' side, for every vector of a strip of this width."""
    cdef tr_strip *s = &w.strip
    cdef const double *roots = w.system.root_weights
    cdef Py_ssize_t n = w.system.length, i, lane
    cdef double forms[TR_STRIP]  # direction' Y Y' direction
    cdef double squares[TR_STRIP]
    cdef double entries[TR_STRIP]
    cdef double *means
    cdef double weight, curvature
    for i in range(n):
        for lane in range(width):
            s.scores[i * width + lane] = roots[i] * s.direction[i * width + lane]
    run_loop(w, MULTIPLY_COLUMNS, w.system.n_parts)
    memset(s.class_means, 0, w.system.n_classes * width * sizeof(double))
    for lane in range(width):
        forms[lane] = squares[lane] = 0
    for i in range(n):
        means, weight = s.class_means + s.rows.codes[i] * width, s.rows.weights[i]
        weight = weight / w.system.class_weights[s.rows.codes[i]] if weight else 0
        for lane in range(width):
            entries[lane] = w.sums[i * width + lane]
            forms[lane] += s.scores[i * width + lane] * entries[lane]
        for lane in range(width):
            means[lane] += weight * entries[lane]
    for lane in range(width):
        curvature = forms[lane] + w.curvatures[lane]
        s.step[lane] = w.products[lane] / curvature if curvature > 0 else 0
        # The residual of x is Y' / shift times that of u. The direction shows how much that gains.
        w.gains[lane] = (max(forms[lane], 0.0) / (s.shifts[lane] * w.curvatures[lane])
                         if w.curvatures[lane] else 0)
    for i in range(n):
        means = s.class_means + s.rows.codes[i] * width
        for lane in range(width):
            entries[lane] = s.residual[i * width + lane] - s.step[lane] * (
                roots[i] * (w.sums[i * width + lane] - means[lane])
                + s.shifts[lane] * s.direction[i * width + lane])
        for lane in range(width):
            s.residual[i * width + lane] = entries[lane]
            squares[lane] += entries[lane] * entries[lane]
    for lane in range(width):
        s.momentum[lane] = squares[lane] / w.squares[lane] if s.step[lane] else 0
        w.squares[lane], w.products[lane] = squares[lane], squares[lane] * s.inverse_diagonal[0]
    update_directions(w)


cdef inline bint is_open(const Worker *w, Py_ssize_t lane) noexcept nogil:
    """Whether this vector of the strip has yet to reach its tolerance."""
    return (lane < vectors_in_strip(w)
            and w.gains[lane] * w.squares[lane] > w.system.tolerances[w.first + lane] ** 2)


cdef bint is_finished(const Worker *w) noexcept nogil:
    """Whether every vector of the strip has converged, or the steps have run out."""
    cdef Py_ssize_t lane
    for lane in range(w.strip.width):
        if is_open(w, lane):
            return w.n_steps >= w.system.max_steps
    return True


cdef void finish_strip(Worker *w) noexcept nogil:
    """Writes out the strip's solutions and counts of steps, and moves to the next strip."""
    cdef Py_ssize_t p = w.system.length, width = w.strip.width, j, lane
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
            if not w.system.on_rows:
                take_step(w)
            elif w.strip.width == TR_STRIP:
                take_step_on_rows(w, TR_STRIP)  # a constant, so that the loops are vectorised
            else:
                take_step_on_rows(w, w.strip.width)
            w.n_steps, steps_left = w.n_steps + 1, steps_left - 1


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
          int threads, bint on_rows=False):
    """Solves (S_W + diag(added) + shifts[c] I) x = right_sides[:, c] for each column c.

    X and its transpose are valid CSR matrices, and the rows' weights sum to one. The preconditioner
    takes `variances` for the diagonal of S_W. A column is done when the norm of its residual is
    within its tolerance. Returns the solutions, and the steps that each one's strip took.

    `on_rows` solves for u instead. Then `variances` must be constant, `added` zero and the shifts
    positive, and the tolerances apply to an estimate of the residual of x.
    """
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], count = right_sides.shape[1]
    cdef Py_ssize_t length = n if on_rows else p
    if not (transposed.shape == (p, n) and codes.shape[0] == weights.shape[0] == n
            and variances.shape[0] == added.shape[0] == right_sides.shape[0] == length
            and shifts.shape[0] == tolerances.shape[0] == count):
        raise ValueError("The arrays do not match the matrix.")
    cdef const double[::1] class_weights = np.bincount(codes, weights), roots = np.sqrt(weights)
    cdef const Py_ssize_t[::1] column_codes = np.zeros(p if on_rows else 1, np.intp)
    cdef Py_ssize_t g = class_weights.shape[0], entries = X.nnz + n + p
    cdef int most_in_halves = 4 if on_rows else 4 * threads
    cdef int width = count if count <= 2 else 4 if count <= most_in_halves else TR_STRIP
    cdef int n_workers = max(1, min(threads, (count + width - 1) // max(width, 1)))
    cdef int n_parts = max(1, min(threads // n_workers, entries // ENTRIES_PER_THREAD))
    cdef const Py_ssize_t[::1] row_bounds = _balanced_bounds(X, n_parts)
    cdef const Py_ssize_t[::1] column_bounds = _balanced_bounds(transposed, n_parts)
    cdef double[::1, :] solutions = np.empty((length, count), order="F")
    cdef Py_ssize_t[::1] n_steps = np.zeros(count, np.intp)
    cdef long n_taken = n_workers
    cdef System system = System(
        on_rows, length, g, count, max_steps, 1 + ENTRIES_PER_CHECK // entries, &class_weights[0],
        &roots[0], &variances[0], &shifts[0], &tolerances[0], &right_sides[0, 0], &solutions[0, 0],
        &n_steps[0], &row_bounds[0], &column_bounds[0], n_parts, &n_taken,
    )
    cdef Py_ssize_t sums_stride = max((g + 2) * TR_STRIP, n * width if on_rows else 0), index
    cdef double[:, ::1] space = np.zeros(
        (n_workers, (3 * length + n + g) * width + length + n_parts * sums_stride + TR_STRIP))
    cdef unsigned char[::1] memory = np.zeros(n_workers * sizeof(Worker), np.uint8)
    cdef Worker *workers = <Worker *>&memory[0]
    cdef tr_strip *s
    for index in range(n_workers):
        s = &workers[index].strip
        s.rows, s.columns, s.width, s.added = as_lines(X), as_lines(transposed), width, &added[0]
        s.rows.codes, s.rows.weights, s.columns.codes = &codes[0], &weights[0], &column_codes[0]
        s.direction = &space[index, (64 - <size_t>&space[index, 0] % 64) // 8]  # a cache line
        s.residual = s.direction + length * width
        s.solution = s.residual + length * width
        s.scores = s.solution + length * width
        s.class_means = s.scores + n * width
        workers[index].sums, workers[index].sums_stride = s.class_means + g * width, sums_stride
        s.inverse_diagonal = workers[index].sums + n_parts * sums_stride
        workers[index].system, workers[index].first = &system, index * width
    for index in range(n_workers):
        while workers[index].first < count:
            with nogil:
                run_parts(advance, workers, n_workers)
            PyErr_CheckSignals()
    return np.asarray(solutions), np.asarray(n_steps)

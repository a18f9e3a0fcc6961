"""Fits the classification rule to the scores of held-out rows, optimiser included.

G and S are the Gaussian rule's scores and the ridge regression's, each times the inverse
temperature that suits it alone. Z is S at unit spread, with a column of ones. With g classes, row
weights w that sum to n, and eps = 0.5 / n, the fit is

    logits = a G + c S + Z D + log priors,    a >= 0, c >= 0,
    minimise  -sum w log((1 - eps) p_own + eps / g) + sum penalties D^2 + 2 (a + c - 1)^2.

The bounds stop G and S from cancelling, eps caps the loss of a corrupt row, and the last term keeps
the answer finite on separable rows. The method is L-BFGS (Liu and Nocedal), with a and c held fixed
while they press against their bounds.

D's diagonal and its last row, the offsets, have the penalty 5. Its other entries, the cross terms,
are too many for a fixed penalty. So a and c are first fitted with D at zero, where `cross_penalty`
estimates theirs. An infinite penalty keeps an entry at zero.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memset

from ..kernels cimport TR_LEAST_EXPONENT, current_kernel
from ..linalg cimport check_size, gemm, parts_for, run_parts, tr_take_next
from .margins cimport PSEUDO_COUNT, Margins, quantile

import numpy as np

from .margins import calibrate

cdef enum:
    # Rows whose logits stay in the cache between the two products.
    PANEL = 128
    # The unknowns are stored as a, c and then D, row by row.
    N_FACTORS = 2
    # The most evaluations of the objective, and the steps that L-BFGS remembers.
    MAX_EVALUATIONS = 40
    MEMORY = 8
    # Enough shares of the rows that a slow core holds up the others little.
    SHARES_PER_HELPER = 12

# The least penalty of an entry of D, and the weight of (a + c - 1)^2.
cdef double PENALTY = 5, SUM_PENALTY = 2
# The fit ends at a step that lowers the mean loss by less than this.
cdef double TOLERANCE = 1e-4
# In the spread of S, no row's square counts for more than this many times the median one.
cdef double MOST_SQUARE = 100

ctypedef struct Job:
    Py_ssize_t n_rows, n_classes
    # G and Z, in panels of rows that each have a column for a class.
    const double *G
    const double *Z
    const Py_ssize_t *codes
    const double *weights
    const double *cases
    const double *log_priors
    const double *penalties
    # S is this multiple of Z.
    double spread
    double eps
    # The logits are a G + Z `coefficients`.
    double a
    double *coefficients
    # Cross terms in the logits, or their derivatives, take g times the work of the rest.
    bint has_cross_terms, wants_cross_terms, wants_curvatures
    # Each thread has scratch panels. Each share of the rows has sums, whichever thread takes it.
    int n_threads, n_shares
    long n_taken
    double *panels
    double *sums

# What is summed for a share. The derivatives by the coefficients follow, and then their curvatures.
cdef enum:
    LOSS, SLOPE_A, CURVATURE_AA, CURVATURE_AC, CURVATURE_CC, CROSS_NOISE, N_SCALARS


cdef void softmax(double *panel, Py_ssize_t count, Py_ssize_t g) noexcept nogil:
    """Replaces a panel of logits by its probabilities."""
    cdef double largest[PANEL]
    cdef double totals[PANEL]
    cdef double least = TR_LEAST_EXPONENT
    cdef Py_ssize_t i, j
    for i in range(count):
        largest[i], totals[i] = -INFINITY, 0
    for j in range(g):
        for i in range(count):
            largest[i] = max(largest[i], panel[j * count + i])
    for j in range(g):
        for i in range(count):
            panel[j * count + i] = max(panel[j * count + i] - largest[i], least)
    current_kernel().exponentials(panel, g * count)
    for j in range(g):
        for i in range(count):
            totals[i] += panel[j * count + i]
    for i in range(count):
        totals[i] = 1 / totals[i]
    for j in range(g):
        for i in range(count):
            panel[j * count + i] *= totals[i]


cdef void add_products(const Job *job, const double *by_class, const double *Z, Py_ssize_t count,
                       double *sums) noexcept nogil:
    """Adds Z' `by_class` to `sums`, which is laid out as D is, without unwanted cross terms."""
    cdef Py_ssize_t g = job.n_classes, i, j
    cdef double diagonal, offset
    if job.wants_cross_terms:
        gemm(b'T', b'N', g, g + 1, count, 1, by_class, count, Z, count, 1, sums, g, 1)
        return
    for j in range(g):
        diagonal = offset = 0
        for i in range(j * count, (j + 1) * count):
            diagonal += by_class[i] * Z[i]
            offset += by_class[i]
        sums[j * g + j] += diagonal
        sums[g * g + j] += offset


cdef double cross_noise(const double *residuals, const double *Z, const double *cases,
                        Py_ssize_t count, Py_ssize_t g) noexcept nogil:
    """Returns a panel's part of the sampling variance of Z'R, summed over the cross terms."""
    cdef double of_R[PANEL]
    cdef double of_Z[PANEL]
    cdef double of_diagonal[PANEL]
    cdef double total = 0, r, z
    cdef Py_ssize_t i, j
    for i in range(count):
        of_R[i] = of_Z[i] = of_diagonal[i] = 0
    for j in range(g):
        for i in range(count):
            r, z = residuals[j * count + i], Z[j * count + i]
            of_R[i] += r * r
            of_Z[i] += z * z
            of_diagonal[i] += r * r * z * z
    for i in range(count):
        total += (of_R[i] * of_Z[i] - of_diagonal[i]) / cases[i]
    return total


cdef void add_curvatures(const Job *job, const double *G, const double *Z, const double *weights,
                         const double *probabilities, Py_ssize_t count, double *scratch,
                         double *sums) noexcept nogil:
    """Adds a panel's part of the Hessian: its block for a and c, and its diagonal for D.

    These are the covariances of G and S under each row's probabilities p, and Z^2 p (1 - p).
    """
    cdef Py_ssize_t g = job.n_classes, i, j
    cdef double *variances = scratch
    cdef double *squares = scratch + count * g
    cdef double mean_G[PANEL]
    cdef double mean_Z[PANEL]
    cdef double weighted, in_G, in_S, aa = 0, ac = 0, cc = 0
    for i in range(count):
        mean_G[i] = mean_Z[i] = 0
    for j in range(g):
        for i in range(count):
            mean_G[i] += probabilities[j * count + i] * G[j * count + i]
            mean_Z[i] += probabilities[j * count + i] * Z[j * count + i]
    for j in range(g):
        for i in range(count):
            weighted = weights[i] * probabilities[j * count + i]
            in_G, in_S = G[j * count + i] - mean_G[i], job.spread * (Z[j * count + i] - mean_Z[i])
            aa += weighted * in_G * in_G
            ac += weighted * in_G * in_S
            cc += weighted * in_S * in_S
            variances[j * count + i] = weighted * (1 - probabilities[j * count + i])
    sums[CURVATURE_AA] += aa
    sums[CURVATURE_AC] += ac
    sums[CURVATURE_CC] += cc
    for i in range(count * (g + 1)):
        squares[i] = Z[i] * Z[i]
    add_products(job, variances, squares, count, sums + N_SCALARS + g * (g + 1))


cdef void add_panel(const Job *job, Py_ssize_t first, Py_ssize_t count, double *panel,
                    double *sums) noexcept nogil:
    """Adds the loss of some rows, and its derivatives, to `sums`."""
    cdef Py_ssize_t g = job.n_classes, i, j, own
    cdef const double *G = job.G + first * g
    cdef const double *Z = job.Z + first * (g + 1)
    cdef const Py_ssize_t *codes = job.codes + first
    cdef double weights[PANEL]
    cdef double slopes[PANEL]
    cdef double a = job.a, floor = job.eps / g, trusted, loss = 0, slope = 0
    cdef double factor, offset
    if job.has_cross_terms:
        for i in range(count * g):
            panel[i] = a * G[i]
        gemm(b'N', b'T', count, g, g + 1, 1, Z, count, job.coefficients, g, 1, panel, count, 1)
    else:
        for j in range(g):
            factor, offset = job.coefficients[j * g + j], job.coefficients[g * g + j]
            for i in range(j * count, (j + 1) * count):
                panel[i] = a * G[i] + factor * Z[i] + offset
    softmax(panel, count, g)
    for i in range(count):
        trusted = (1 - job.eps) * panel[codes[i] * count + i]
        loss -= job.weights[first + i] * log(trusted + floor)
        # In the derivatives, a row counts by the chance that it is not corrupt.
        weights[i], slopes[i] = job.weights[first + i] * trusted / (trusted + floor), 0
    if job.wants_curvatures:
        add_curvatures(job, G, Z, weights, panel, count, panel + count * g, sums)
    for i in range(count):
        own = codes[i] * count + i
        panel[own] -= 1
    for j in range(g):
        for i in range(count):
            panel[j * count + i] *= weights[i]
            slopes[i] += panel[j * count + i] * G[j * count + i]
    for i in range(count):
        slope += slopes[i]
    sums[LOSS] += loss
    sums[SLOPE_A] += slope
    add_products(job, panel, Z, count, sums + N_SCALARS)
    if job.wants_curvatures and job.wants_cross_terms:
        sums[CROSS_NOISE] += cross_noise(panel, Z, job.cases + first, count, g)


cdef inline Py_ssize_t n_sums(Py_ssize_t g) noexcept nogil:
    """Returns how many numbers hold one share's loss and derivatives, for g classes."""
    return N_SCALARS + 2 * g * (g + 1)


cdef inline Py_ssize_t panel_size(Py_ssize_t g) noexcept nogil:
    """Returns how many doubles one thread's scratch panel takes, for g classes."""
    return PANEL * (3 * g + 1)


cdef void add_shares(void *shared, int thread, int n_threads) noexcept nogil:
    """Sums the loss and its derivatives over one share of the panels after another."""
    cdef Job *job = <Job *>shared
    cdef Py_ssize_t g = job.n_classes, n_panels = (job.n_rows + PANEL - 1) // PANEL, index
    cdef Py_ssize_t share = tr_take_next(&job.n_taken)
    cdef double *sums
    while share < job.n_shares:
        sums = job.sums + share * n_sums(g)
        memset(sums, 0, n_sums(g) * sizeof(double))
        for index in range(n_panels * share // job.n_shares,
                           n_panels * (share + 1) // job.n_shares):
            add_panel(job, index * PANEL, min(PANEL, job.n_rows - index * PANEL),
                      job.panels + thread * panel_size(g), sums)
        share = tr_take_next(&job.n_taken)


cdef double evaluate(Job *job, const double *x, double *gradient) noexcept nogil:
    """Returns the objective at the unknowns x, and fills in its gradient."""
    cdef Py_ssize_t g = job.n_classes, size = g * (g + 1), share, j
    cdef const double *D = x + N_FACTORS
    cdef const double *slopes = job.sums + N_SCALARS
    cdef double excess = x[0] + x[1] - 1, penalty = 0
    job.a = x[0]
    memcpy(job.coefficients, D, size * sizeof(double))
    for j in range(g):
        job.coefficients[j * g + j] += x[1] * job.spread
        job.coefficients[g * g + j] += job.log_priors[j]
    job.n_taken = 0
    run_parts(add_shares, job, job.n_threads)
    for share in range(1, job.n_shares):
        add_multiple(job.sums, 1, job.sums + share * n_sums(g), n_sums(g))
    gradient[0] = gradient[1] = 2 * SUM_PENALTY * excess
    gradient[0] += job.sums[SLOPE_A]
    for j in range(g):
        gradient[1] += job.spread * slopes[j * g + j]
    for j in range(size):
        gradient[N_FACTORS + j] = slopes[j]
        if D[j]:
            gradient[N_FACTORS + j] += 2 * job.penalties[j] * D[j]
            penalty += job.penalties[j] * D[j] * D[j]
    return job.sums[LOSS] + penalty + SUM_PENALTY * excess * excess


cdef inline double dot(const double *u, const double *v, Py_ssize_t size) noexcept nogil:
    cdef double total
    gemm(b'T', b'N', 1, 1, size, 1, u, size, v, size, 0, &total, 1, 1)
    return total


cdef inline void add_multiple(double *u, double factor, const double *v,
                              Py_ssize_t size) noexcept nogil:
    """Adds factor * v to u."""
    cdef Py_ssize_t j
    for j in range(size):
        u[j] += factor * v[j]


cdef class InverseHessian:
    """L-BFGS's estimate: the curvatures at the start, updated by the latest steps."""

    cdef double[:, ::1] steps, changes
    cdef double[::1] inverse_diagonal
    cdef double products[MEMORY]
    cdef double aa, ac, cc
    cdef bint is_free[N_FACTORS]
    cdef Py_ssize_t size, n_steps

    def __init__(self, const double[::1] sums, const double[::1] penalties, Py_ssize_t g):
        cdef Py_ssize_t j
        self.size = N_FACTORS + g * (g + 1)
        self.steps, self.changes = np.empty((2, MEMORY, self.size))
        self.inverse_diagonal = np.empty(self.size)
        for j in range(g * (g + 1)):
            self.inverse_diagonal[N_FACTORS + j] = 1 / (
                sums[N_SCALARS + g * (g + 1) + j] + 2 * penalties[j]
            )
        # G and S may be equal, so one is added to bound a step from one to the other.
        self.ac = sums[CURVATURE_AC] + 2 * SUM_PENALTY
        self.aa = sums[CURVATURE_AA] + 2 * SUM_PENALTY + 1
        self.cc = sums[CURVATURE_CC] + 2 * SUM_PENALTY + 1

    cdef void remember(self, const double *x, const double *gradient, const double *next_x,
                       const double *next_gradient) noexcept nogil:
        """Takes in a step. Where the objective was not convex along it, forgets all steps."""
        cdef Py_ssize_t slot = self.n_steps % MEMORY, j
        for j in range(self.size):
            self.steps[slot, j] = next_x[j] - x[j]
            self.changes[slot, j] = next_gradient[j] - gradient[j]
        for j in range(N_FACTORS):
            self.changes[slot, j] *= self.is_free[j]
        self.products[slot] = dot(&self.steps[slot, 0], &self.changes[slot, 0], self.size)
        self.n_steps = self.n_steps + 1 if self.products[slot] > 0 else 0

    cdef void descend(self, const double *x, const double *gradient,
                      double *direction) noexcept nogil:
        """Finds a direction of descent that takes no factor at zero below it."""
        cdef Py_ssize_t j
        for j in range(N_FACTORS):
            self.set_free(j, x[j] > 0 or gradient[j] < 0)
        self.apply(gradient, direction)
        for j in range(N_FACTORS):
            if x[j] == 0 and direction[j] < 0:
                self.set_free(j, False)
                self.apply(gradient, direction)

    cdef void set_free(self, Py_ssize_t factor, bint is_free) noexcept nogil:
        """Frees or fixes a factor. Fixing one that the remembered steps moved forgets them."""
        cdef Py_ssize_t slot
        self.is_free[factor] = is_free
        for slot in range(0 if is_free else min(self.n_steps, MEMORY)):
            if self.steps[slot, factor] or self.changes[slot, factor]:
                self.n_steps = 0

    cdef void apply(self, const double *gradient, double *direction) noexcept nogil:
        """Sets `direction` to minus the estimate times the gradient, by the two-loop recursion."""
        cdef Py_ssize_t size = self.size, oldest = max(0, self.n_steps - MEMORY), step, slot, j
        cdef double amounts[MEMORY]
        cdef double correction
        for j in range(size):
            direction[j] = -gradient[j]
        for step in range(self.n_steps - 1, oldest - 1, -1):
            slot = step % MEMORY
            amounts[slot] = dot(&self.steps[slot, 0], direction, size) / self.products[slot]
            add_multiple(direction, -amounts[slot], &self.changes[slot, 0], size)
        self.scale(direction)
        for step in range(oldest, self.n_steps):
            slot = step % MEMORY
            correction = dot(&self.changes[slot, 0], direction, size) / self.products[slot]
            add_multiple(direction, amounts[slot] - correction, &self.steps[slot, 0], size)

    cdef void scale(self, double *vector) noexcept nogil:
        """Divides by the curvatures at the start, leaving the fixed factors at zero."""
        cdef double a = self.is_free[0] * vector[0], c = self.is_free[1] * vector[1]
        cdef double ac = self.is_free[0] * self.is_free[1] * self.ac
        cdef double determinant = max(self.aa * self.cc - ac * ac, self.aa + self.cc - 1)
        cdef Py_ssize_t j
        vector[0] = (self.cc * a - ac * c) / determinant
        vector[1] = (self.aa * c - ac * a) / determinant
        for j in range(N_FACTORS, self.size):
            vector[j] *= self.inverse_diagonal[j]


cdef double start(Job *job, const double *x, double *gradient) noexcept:
    """Returns `evaluate` at x, and leaves the curvatures in the job's sums."""
    with nogil:
        job.wants_curvatures = True
        value = evaluate(job, x, gradient)
        job.wants_curvatures = False
    return value


cdef int minimise(Job *job, double *x, double value, double *gradient, double tolerance) except -1:
    """Moves the unknowns x toward the minimum, given the value and the gradient from `start`."""
    cdef Py_ssize_t g = job.n_classes, size = N_FACTORS + g * (g + 1), j
    cdef double[:, ::1] vectors = np.empty((3, size))
    cdef double *direction = &vectors[0, 0]
    cdef double *trial = &vectors[1, 0]
    cdef double *trial_gradient = &vectors[2, 0]
    cdef double gain, slope = 0, length = 0
    cdef bint has_moved = True
    cdef InverseHessian estimate = InverseHessian(
        <double[:n_sums(g)]>job.sums, <double[:g * (g + 1)]><double *>job.penalties, g
    )
    for _ in range(MAX_EVALUATIONS - 1):
        PyErr_CheckSignals()
        with nogil:
            if has_moved:
                estimate.descend(x, gradient, direction)
                slope, length = dot(gradient, direction, size), 1
                if not -slope > tolerance:
                    break
                for j in range(N_FACTORS):
                    if direction[j] < 0:
                        length = min(length, -x[j] / direction[j])
            for j in range(size):
                trial[j] = x[j] + length * direction[j]
            for j in range(N_FACTORS):
                if direction[j] < 0 and length >= -x[j] / direction[j]:
                    trial[j] = 0
            gain = value - evaluate(job, trial, trial_gradient)
            has_moved = gain > 0
            if has_moved:
                estimate.remember(x, gradient, trial, trial_gradient)
                memcpy(x, trial, size * sizeof(double))
                memcpy(gradient, trial_gradient, size * sizeof(double))
                value -= gain
            else:  # the minimum of the parabola along this direction
                length *= max(0.1, 0.5 * slope * length / (slope * length + gain))
    return 0


cdef double cross_penalty(const double *sums, Py_ssize_t g) noexcept:
    """Returns the penalty of the cross terms, from the sums at D = 0.

    If they are drawn with variance v, the loss's slope r by one of them has the mean square
    e + v h^2, where e is its sampling variance and h its curvature. So v is estimated as
    (sum r^2 - sum e) / sum h^2, and the penalty is 1 / (2 v). It is infinite unless v is positive.
    """
    cdef const double *slopes = sums + N_SCALARS
    cdef const double *curvatures = slopes + g * (g + 1)
    cdef double signal = -sums[CROSS_NOISE], squared_curvatures = 0
    cdef Py_ssize_t j
    for j in range(g * g):
        if j % (g + 1):
            signal += slopes[j] * slopes[j]
            squared_curvatures += curvatures[j] * curvatures[j]
    return max(PENALTY, squared_curvatures / (2 * signal)) if signal > 0 else INFINITY


cdef tuple best_temperature(scores, codes, log_priors, weights):
    """Returns the inverse temperature that suits these scores alone, and their loss with it."""
    cdef Margins scorer = Margins(1, codes, len(log_priors))
    scorer.add(0, 0, scores)
    factors, losses, _ = calibrate(scorer.margins, scorer.rivals, codes, log_priors, weights)
    return factors[0], losses[0].dot(weights)


cdef double robust_spread(const double[:, ::1] scores, const double[::1] weights) except -1:
    """Returns the root mean square of the scores, in which no row may count for very much."""
    cdef Py_ssize_t n = scores.shape[0], g = scores.shape[1], i, j
    cdef double[:, ::1] work = np.zeros((3, n))
    cdef double total = 0, capped = 0, median
    for i in range(n):
        for j in range(g):
            work[0, i] += scores[i, j] * scores[i, j] / g
        work[1, i], work[2, i] = work[0, i], weights[i]
        total += weights[i]
    median = quantile(&work[1, 0], &work[2, 0], n, 0.500001 * total)
    for i in range(n):
        capped += weights[i] * min(work[0, i], MOST_SQUARE * median)
    return sqrt(capped / total) or 1


cdef void pack(const double[:, ::1] scores, double factor, Py_ssize_t width,
               double *panels) noexcept nogil:
    """Copies the scores times `factor` into panels, and fills any further column with ones."""
    cdef Py_ssize_t n = scores.shape[0], g = scores.shape[1], index, first, count, i, j
    for index in range((n + PANEL - 1) // PANEL):
        first = index * PANEL
        count = min(PANEL, n - first)
        for j in range(width):
            for i in range(count):
                panels[first * width + j * count + i] = (
                    factor * scores[first + i, j] if j < g else 1
                )


def fit_rule(gaussian, regression, codes, weights, cases, log_priors, int threads):
    """Returns the f, M and b of the fitted logits, f `gaussian` + `regression` M + b + log priors.

    Both arrays of scores have a row for each held-out row, and a column for each class. The
    weights are in units of independent rows, and `cases` says how many of those each row is.
    """
    cdef const double[::1] own_weights = weights, own_cases = cases, own_log_priors = log_priors
    cdef const Py_ssize_t[::1] own_codes = codes
    cdef Py_ssize_t n = len(codes), g = len(log_priors)
    if not (gaussian.shape == regression.shape == (n, g) and len(weights) == len(cases) == n):
        raise ValueError("The scores do not match the rows.")
    check_size(N_FACTORS + g * (g + 1))
    of_gaussian, gaussian_loss = best_temperature(gaussian, codes, log_priors, weights)
    of_regression, regression_loss = best_temperature(regression, codes, log_priors, weights)
    cdef double spread = robust_spread(regression, own_weights), total = weights.sum()

    cdef int n_threads = parts_for(4.0 * n * g * (g + PANEL), threads)
    # The sums take at most half the memory of G, or else that of one for each thread.
    cdef int n_shares = max(n_threads, min(SHARES_PER_HELPER * (n_threads - 1), n // (4 * g)))
    cdef double[::1] G = np.empty(n * g), Z = np.empty(n * (g + 1))
    cdef double[::1] coefficients = np.empty(g * (g + 1))
    cdef double[::1] penalties = np.full(g * (g + 1), INFINITY)
    cdef double[::1] panels = np.empty(n_threads * panel_size(g))
    cdef double[::1] sums = np.empty(n_shares * n_sums(g))
    pack(gaussian, of_gaussian, g, &G[0])
    pack(regression, 1 / spread, g + 1, &Z[0])
    cdef Job job = Job(
        n, g, &G[0], &Z[0], &own_codes[0], &own_weights[0], &own_cases[0], &own_log_priors[0],
        &penalties[0], of_regression * spread, PSEUDO_COUNT / max(total, 1.0), 0, &coefficients[0],
        False, False, False, n_threads, n_shares, 0, &panels[0], &sums[0],
    )

    unknowns = np.zeros(N_FACTORS + g * (g + 1))
    cdef double[::1] x = unknowns, gradient = np.empty_like(unknowns)
    x[1 if regression_loss < gaussian_loss else 0] = 1
    minimise(&job, &x[0], start(&job, &x[0], &gradient[0]), &gradient[0], TOLERANCE * total)
    job.wants_cross_terms = True
    cdef double value = start(&job, &x[0], &gradient[0]), penalty = cross_penalty(&sums[0], g)
    job.has_cross_terms = job.wants_cross_terms = penalty < INFINITY
    penalties[:g * g] = penalty
    penalties[:g * g:g + 1] = PENALTY
    penalties[g * g:] = PENALTY
    minimise(&job, &x[0], value, &gradient[0], TOLERANCE * total)
    D = unknowns[N_FACTORS:].reshape(g + 1, g)
    mapping = D[:g] / spread
    mapping.flat[:: g + 1] += x[1] * of_regression
    return x[0] * of_gaussian, mapping, D[g]

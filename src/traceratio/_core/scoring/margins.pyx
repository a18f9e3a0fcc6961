"""By how much held-out rows prefer other classes to their own, and the temperature that fits."""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy

from ..kernels cimport TR_LEAST_EXPONENT, current_kernel

import numpy as np

cdef enum:
    # With many classes, a row keeps its nearest rivals, and as many that stand for the rest.
    NEAREST = 16
    RIVALS = 32
    NEWTON_STEPS = 40
    # Rows whose exponentials are taken together.
    PANEL = 32

# A row loses by at most this in log odds, or one corrupt row would flatten every probability.
cdef double CAP = 8
# A row that loses by this many median margins may be corrupt.
cdef double OUTLIER = 10
PSEUDO_COUNT = 0.5
# The pseudo-count's margin is that of the row that comes this close to the boundary, in rank.
cdef double CLOSEST = 10
# The mean margin, in log odds, that scores without any information are left with.
cdef double LEAST_MARGIN = 1e-4
cdef double TOLERANCE = 0.02


cdef class Margins:
    """`margins[shrinkage, row]` holds the log likelihoods of the row's `rivals`, less its own."""

    def __init__(self, Py_ssize_t n_shrinkages, codes, Py_ssize_t n_classes):
        if n_classes < 2 or not len(codes) or not 0 <= codes.min() <= codes.max() < n_classes:
            raise ValueError("A class code is out of range.")
        self.codes, self.n_rows, self.n_classes = codes, len(codes), n_classes
        self.n_shrinkages, self.n_rivals = n_shrinkages, min(n_classes - 1, RIVALS)
        self.values = self.margins = np.zeros((n_shrinkages, self.n_rows, self.n_rivals))
        self.classes = self.rivals = np.zeros((n_shrinkages, self.n_rows, self.n_rivals), np.intc)

    def add(self, Py_ssize_t shrinkage, Py_ssize_t first, const double[:, ::1] scores):
        """Takes every class's log likelihood for the rows from `first` on."""
        cdef Py_ssize_t row
        if not (0 <= shrinkage < self.n_shrinkages and scores.shape[1] == self.n_classes
                and 0 <= first <= self.n_rows - scores.shape[0]):
            raise ValueError("The scores do not match the rows.")
        with nogil:
            for row in range(scores.shape[0]):
                self.record(shrinkage, first + row, &scores[row, 0])

    cdef void record(
        self, Py_ssize_t shrinkage, Py_ssize_t row, const double *scores
    ) noexcept nogil:
        """Stores one row's rivals and its margins against them, given every class's score."""
        cdef Py_ssize_t own = self.codes[row], slot
        cdef int *rivals = &self.classes[shrinkage, row, 0]
        if self.n_rivals == self.n_classes - 1:
            for slot in range(self.n_rivals):
                rivals[slot] = slot + (slot >= own)
        else:
            choose_rivals(scores, self.n_classes, own, row, rivals)
        for slot in range(self.n_rivals):
            self.values[shrinkage, row, slot] = scores[rivals[slot]] - scores[own]


cdef void choose_rivals(const double *scores, Py_ssize_t n_classes, Py_ssize_t own,
                        Py_ssize_t phase, int *rivals) noexcept nogil:
    """Writes the NEAREST best-scoring other classes, then more, evenly spaced from `phase`."""
    cdef Py_ssize_t found = 0, slot, rival, other
    for rival in range(n_classes):
        if rival != own and (found < NEAREST or scores[rival] > scores[rivals[NEAREST - 1]]):
            slot = min(found, NEAREST - 1)
            found += 1
            while slot and scores[rival] > scores[rivals[slot - 1]]:
                rivals[slot] = rivals[slot - 1]
                slot -= 1
            rivals[slot] = rival
    for slot in range(NEAREST, RIVALS):
        rival, other = (phase + slot * n_classes // (RIVALS - NEAREST)) % n_classes, 0
        while other < NEAREST:
            if rival == own or rival == rivals[other]:
                rival, other = (rival + 1) % n_classes, 0
            else:
                other += 1
        rivals[slot] = rival


cdef double quantile(double *values, double *weights, Py_ssize_t n, double wanted) noexcept nogil:
    """The least value at which the weights add up to `wanted`. Reorders both arrays."""
    cdef Py_ssize_t less, more, i
    cdef double pivot, below, equal
    while True:
        pivot, less, more, i, below, equal = values[n // 2], 0, n, 0, 0, 0
        while i < more:
            if values[i] < pivot:
                below += weights[i]
                values[i], values[less] = values[less], values[i]
                weights[i], weights[less] = weights[less], weights[i]
                less, i = less + 1, i + 1
            elif values[i] > pivot:
                more -= 1
                values[i], values[more] = values[more], values[i]
                weights[i], weights[more] = weights[more], weights[i]
            else:
                equal += weights[i]
                i += 1
        if less and wanted <= below:
            n = less
        elif more == n or wanted <= below + equal:
            return pivot
        else:
            values, weights, n = values + more, weights + more, n - more
            wanted -= below + equal


ctypedef struct Fit:
    # One shrinkage's margins, and for each the log of the odds that the rival has beforehand.
    const double *margins
    const double *odds
    const double *weights
    Py_ssize_t n_rows, n_rivals
    double *tops
    double *totals
    double mean, median, worst, pseudo_margin, slope, curvature


cdef void measure(Fit *fit, double *scratch) noexcept nogil:
    """Finds each row's worst margin, their usual size and that of the pseudo-count."""
    cdef Py_ssize_t n = fit.n_rows, row, slot
    cdef Py_ssize_t n_close = 0
    cdef double total = 0, close = 0, wanted, limit
    fit.mean = fit.worst = 0
    for row in range(n):
        fit.tops[row] = -INFINITY
        for slot in range(fit.n_rivals):
            fit.tops[row] = max(fit.tops[row], fit.margins[row * fit.n_rivals + slot])
        total += fit.weights[row]
        fit.mean += fit.weights[row] * fabs(fit.tops[row])
        fit.worst = max(fit.worst, fit.tops[row])
        scratch[row], scratch[n + row] = fabs(fit.tops[row]), fit.weights[row]
    fit.mean = fit.mean / total if fit.mean > 0 else 1
    fit.median = quantile(scratch, scratch + n, n, 0.500001 * total)
    # Just off the round number, at which rounding would decide between two rows.
    wanted = 1.000001 * min(CLOSEST, total / 2)
    # Most rows can be set aside before the search.
    limit = fit.mean * 4 * wanted / total
    for _ in range(2):
        n_close, close = 0, 0
        for row in range(n):
            if fabs(fit.tops[row]) <= limit:
                scratch[n_close], scratch[n + n_close] = fabs(fit.tops[row]), fit.weights[row]
                n_close, close = n_close + 1, close + fit.weights[row]
        if close >= wanted:
            break
        limit = INFINITY
    fit.pseudo_margin = quantile(scratch, scratch + n, n_close, wanted) if n_close else 0


cdef void evaluate(Fit *fit, double beta, double limit, double *largests) noexcept nogil:
    """Sets the parts of each row's loss, and derivatives for rows that lose by up to `limit`."""
    cdef Py_ssize_t first = 0
    cdef double doubt = 1 / (1 + exp(-beta * fit.pseudo_margin))
    fit.slope = PSEUDO_COUNT * fit.pseudo_margin * doubt
    fit.curvature = fit.slope * fit.pseudo_margin * (1 - doubt)
    while first < fit.n_rows:
        add_rows(fit, first, min(first + PANEL, fit.n_rows), beta, limit, largests)
        first += PANEL


cdef void add_rows(Fit *fit, Py_ssize_t begin, Py_ssize_t end, double beta, double limit,
                   double *largests) noexcept nogil:
    """Does the work of `evaluate` for one panel of rows."""
    cdef Py_ssize_t width = fit.n_rivals, row, slot
    cdef double panel[PANEL * (RIVALS + 1)]
    cdef double *terms  # a row's rivals, and then its own class
    cdef const double *margins
    cdef double share, largest, total, first, second, least = TR_LEAST_EXPONENT
    for row in range(begin, end):
        terms, margins = panel + (row - begin) * (width + 1), fit.margins + row * width
        share, largest, terms[width] = CAP / max(CAP, beta * fit.tops[row]), 0, 0
        for slot in range(width):
            terms[slot] = beta * share * margins[slot] + fit.odds[row * width + slot]
            largest = max(largest, terms[slot])
        for slot in range(width + 1):
            terms[slot] = max(terms[slot] - largest, least)
        largests[row] = largest
    current_kernel().exponentials(panel, (end - begin) * (width + 1))
    for row in range(begin, end):
        terms, margins = panel + (row - begin) * (width + 1), fit.margins + row * width
        total, first, second = terms[width], 0, 0
        for slot in range(width):
            total += terms[slot]
            first += terms[slot] * margins[slot]
            second += terms[slot] * margins[slot] * margins[slot]
        fit.totals[row] = total
        if fit.tops[row] <= limit:
            share = CAP / max(CAP, beta * fit.tops[row])
            first, second = share / total * first, share * share / total * second
            fit.slope += fit.weights[row] * first
            fit.curvature += fit.weights[row] * (second - first * first)


cdef double minimise(Fit *fit, double beta, double limit, double *losses) noexcept nogil:
    """Finds the inverse temperature beta by Newton's method in a bracket.

    Leaves `evaluate` at the answer."""
    cdef double least = LEAST_MARGIN / fit.mean, low = 0, high = INFINITY, guess
    for _ in range(NEWTON_STEPS):
        evaluate(fit, beta, limit, losses)
        if fit.slope > 0:
            high = beta
        else:
            low = beta
        guess = beta - fit.slope / max(fit.curvature, 1e-300)
        guess = max(min(guess, 30 * beta), beta / 8, least)
        if fabs(guess - beta) <= TOLERANCE * beta:
            break
        beta = guess if low < guess < high else sqrt(low * high)
    return beta


cdef double finish_losses(Fit *fit, double *losses) noexcept nogil:
    """Completes the parts that `evaluate` left, and returns their weighted sum."""
    cdef double total = 0
    cdef Py_ssize_t row
    for row in range(fit.n_rows):
        losses[row] += log(fit.totals[row])
        total += fit.weights[row] * losses[row]
    return total


cdef double best_inverse_temperature(
    Fit *fit, double start, double *losses, double *spare
) noexcept nogil:
    """Returns the inverse temperature of least loss, and leaves each row's loss in `losses`.

    The cap leaves two minima: one that gives the outliers up, and one that doubts all rows.
    """
    cdef double beta = minimise(fit, start, INFINITY, losses), bolder
    cdef double loss = finish_losses(fit, losses)
    if not 0 < OUTLIER * fit.median < fit.worst:
        return beta
    bolder = minimise(fit, 1 / fit.median, OUTLIER * fit.median, spare)
    if not finish_losses(fit, spare) < loss:
        return beta
    memcpy(losses, spare, fit.n_rows * sizeof(double))
    return bolder


def calibrate(const double[:, :, ::1] margins, const int[:, :, ::1] rivals,
              const Py_ssize_t[::1] codes, const double[::1] log_priors,
              const double[::1] weights):
    """Returns each shrinkage's inverse temperature: the factor that minimises the log loss.

    Also returns each row's loss, and whether its class wins. `weights` are in rows.
    """
    cdef Py_ssize_t n_shrinkages = margins.shape[0], n = margins.shape[1], width = margins.shape[2]
    if not (n and codes.shape[0] == weights.shape[0] == rivals.shape[1] == n and width <= RIVALS
            and rivals.shape[0] == n_shrinkages and rivals.shape[2] == width):
        raise ValueError("The margins do not match the rows.")
    result = np.empty(n_shrinkages), *np.empty((2, n_shrinkages, n))
    cdef double[::1] factors = result[0], space = np.empty(n * (width + 4))
    cdef double[:, ::1] losses = result[1], right = result[2]
    cdef double *odds = &space[4 * n]
    cdef Py_ssize_t n_others = log_priors.shape[0] - 1, shrinkage, row, slot
    cdef double crowd = log((n_others - NEAREST) / <double>NEAREST) if n_others > width else 0
    cdef Fit fit = Fit(NULL, odds, &weights[0], n, width, &space[0], &space[n], 0, 0, 0, 0, 0, 0)
    cdef double typical = 1, prior, lead
    with nogil:
        for shrinkage in range(n_shrinkages):
            for row in range(n):
                for slot in range(width):
                    prior = log_priors[rivals[shrinkage, row, slot]] - log_priors[codes[row]]
                    odds[row * width + slot] = prior + (crowd if slot >= NEAREST else 0)
            fit.margins = &margins[shrinkage, 0, 0]
            measure(&fit, &space[2 * n])
            # Scores grow as the shrinkage falls, but their calibrated size changes slowly.
            factors[shrinkage] = best_inverse_temperature(
                &fit, typical / fit.mean, &losses[shrinkage, 0], &space[2 * n]
            )
            typical = max(factors[shrinkage] * fit.mean, 0.1)
            for row in range(n):
                lead = -INFINITY
                for slot in range(NEAREST if n_others > width else width):
                    lead = max(lead, factors[shrinkage] * margins[shrinkage, row, slot]
                               + odds[row * width + slot])
                right[shrinkage, row] = lead < 0
    return result

"""By how much held-out rows prefer other classes to their own, and the temperature that fits."""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy

import numpy as np

cdef enum:
    # With many classes, a row keeps its nearest rivals, and as many that stand for the rest.
    NEAREST = 16
    RIVALS = 32
    NEWTON_STEPS = 40

# A row loses by at most this in log odds, or one corrupt row would flatten every probability.
cdef double CAP = 8
# A row that loses by this many median margins may be corrupt.
cdef double WILD = 10
# Separable data are not certain, so half a mistake is imagined where this many rows are closer.
cdef double CLOSEST = 10, IMAGINED = 0.5
# The mean margin, in log odds, that scores without any information are left with.
cdef double FAINTEST = 1e-4
cdef double TOLERANCE = 0.02
# Terms this far below the largest, in log odds, add nothing.
cdef double NEGLIGIBLE = -25


cdef class Margins:
    """`margins[amount, row]` holds the log likelihoods of the row's `rivals`, less its own."""

    def __init__(self, Py_ssize_t n_amounts, codes, Py_ssize_t n_classes):
        if n_classes < 2 or not len(codes) or not 0 <= codes.min() <= codes.max() < n_classes:
            raise ValueError("A class code is out of range.")
        self.codes, self.n_rows, self.n_classes = codes, len(codes), n_classes
        self.n_amounts, self.n_rivals = n_amounts, min(n_classes - 1, RIVALS)
        self.values = self.margins = np.zeros((n_amounts, self.n_rows, self.n_rivals))
        self.classes = self.rivals = np.zeros((n_amounts, self.n_rows, self.n_rivals), np.intc)

    def add(self, Py_ssize_t amount, Py_ssize_t first, const double[:, ::1] scores):
        """Takes every class's log likelihood for the rows from `first` on."""
        cdef Py_ssize_t row
        if not (0 <= amount < self.n_amounts and scores.shape[1] == self.n_classes
                and 0 <= first <= self.n_rows - scores.shape[0]):
            raise ValueError("The scores do not match the rows.")
        with nogil:
            for row in range(scores.shape[0]):
                self.record(amount, first + row, &scores[row, 0])

    cdef void record(self, Py_ssize_t amount, Py_ssize_t row, const double *scores) noexcept nogil:
        cdef Py_ssize_t own = self.codes[row], slot
        cdef int *rivals = &self.classes[amount, row, 0]
        if self.n_rivals == self.n_classes - 1:
            for slot in range(self.n_rivals):
                rivals[slot] = slot + (slot >= own)
        else:
            choose_rivals(scores, self.n_classes, own, row, rivals)
        for slot in range(self.n_rivals):
            self.values[amount, row, slot] = scores[rivals[slot]] - scores[own]


cdef void choose_rivals(const double *scores, Py_ssize_t n_classes, Py_ssize_t own,
                        Py_ssize_t phase, int *rivals) noexcept nogil:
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
    # One amount's margins, and for each the log of the odds that the rival has beforehand.
    const double *margins
    const double *odds
    const double *weights
    Py_ssize_t n_rows, n_rivals
    double *tops
    double *totals
    double mean, median, worst, imagined, slope, curvature


cdef void measure(Fit *fit, double *scratch) noexcept nogil:
    """Finds each row's worst margin, their usual size and that of the imagined mistake."""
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
    fit.imagined = quantile(scratch, scratch + n, n_close, wanted) if n_close else 0


cdef void evaluate(Fit *fit, double sharpness, double limit, double *largests) noexcept nogil:
    """The parts of each row's loss, and the derivatives of those that lose by up to `limit`."""
    cdef Py_ssize_t row, slot
    cdef double logits[RIVALS]
    cdef double share, largest, total, first, second, term, z
    cdef double doubt = 1 / (1 + exp(-sharpness * fit.imagined))
    fit.slope = IMAGINED * fit.imagined * doubt
    fit.curvature = fit.slope * fit.imagined * (1 - doubt)
    for row in range(fit.n_rows):
        share = CAP / max(CAP, sharpness * fit.tops[row])
        largest = first = second = 0
        for slot in range(fit.n_rivals):
            logits[slot] = (sharpness * share * fit.margins[row * fit.n_rivals + slot]
                            + fit.odds[row * fit.n_rivals + slot])
            largest = max(largest, logits[slot])
        total = exp(-largest) if largest else 1
        for slot in range(fit.n_rivals):
            if logits[slot] - largest > NEGLIGIBLE:
                term = exp(logits[slot] - largest)
                z = share * fit.margins[row * fit.n_rivals + slot]
                total, first, second = total + term, first + term * z, second + term * z * z
        if fit.tops[row] <= limit:
            first /= total
            fit.slope += fit.weights[row] * first
            fit.curvature += fit.weights[row] * (second / total - first * first)
        largests[row], fit.totals[row] = largest, total


cdef double minimise(Fit *fit, double sharpness, double limit, double *losses) noexcept nogil:
    """Newton's method within a bracket. Leaves `evaluate` at the answer."""
    cdef double least = FAINTEST / fit.mean, low = 0, high = INFINITY, guess
    for _ in range(NEWTON_STEPS):
        evaluate(fit, sharpness, limit, losses)
        if fit.slope > 0:
            high = sharpness
        else:
            low = sharpness
        guess = sharpness - fit.slope / max(fit.curvature, 1e-300)
        guess = max(min(guess, 30 * sharpness), sharpness / 8, least)
        if fabs(guess - sharpness) <= TOLERANCE * sharpness:
            break
        sharpness = guess if low < guess < high else sqrt(low * high)
    return sharpness


cdef double finish_losses(Fit *fit, double *losses) noexcept nogil:
    """Completes the parts that `evaluate` left, and returns their weighted sum."""
    cdef double total = 0
    cdef Py_ssize_t row
    for row in range(fit.n_rows):
        losses[row] += log(fit.totals[row])
        total += fit.weights[row] * losses[row]
    return total


cdef double best_sharpness(Fit *fit, double start, double *losses, double *spare) noexcept nogil:
    """The cap leaves two minima: one that gives the wild rows up, and one that doubts all rows."""
    cdef double sharpness = minimise(fit, start, INFINITY, losses), bolder
    cdef double loss = finish_losses(fit, losses)
    if not 0 < WILD * fit.median < fit.worst:
        return sharpness
    bolder = minimise(fit, 1 / fit.median, WILD * fit.median, spare)
    if not finish_losses(fit, spare) < loss:
        return sharpness
    memcpy(losses, spare, fit.n_rows * sizeof(double))
    return bolder


def calibrate(const double[:, :, ::1] margins, const int[:, :, ::1] rivals,
              const Py_ssize_t[::1] codes, const double[::1] log_priors,
              const double[::1] weights):
    """For each amount, the factor on the log likelihoods that gives the least log loss.

    Also returns each row's loss, and whether its class wins. `weights` are in rows.
    """
    cdef Py_ssize_t n_amounts = margins.shape[0], n = margins.shape[1], width = margins.shape[2]
    if not (n and codes.shape[0] == weights.shape[0] == rivals.shape[1] == n and width <= RIVALS
            and rivals.shape[0] == n_amounts and rivals.shape[2] == width):
        raise ValueError("The margins do not match the rows.")
    result = np.empty(n_amounts), *np.empty((2, n_amounts, n))
    cdef double[::1] factors = result[0], space = np.empty(n * (width + 4))
    cdef double[:, ::1] losses = result[1], right = result[2]
    cdef double *odds = &space[4 * n]
    cdef Py_ssize_t n_others = log_priors.shape[0] - 1, amount, row, slot
    cdef double crowd = log((n_others - NEAREST) / <double>NEAREST) if n_others > width else 0
    cdef Fit fit = Fit(NULL, odds, &weights[0], n, width, &space[0], &space[n], 0, 0, 0, 0, 0, 0)
    cdef double typical = 1, prior, lead
    with nogil:
        for amount in range(n_amounts):
            for row in range(n):
                for slot in range(width):
                    prior = log_priors[rivals[amount, row, slot]] - log_priors[codes[row]]
                    odds[row * width + slot] = prior + (crowd if slot >= NEAREST else 0)
            fit.margins = &margins[amount, 0, 0]
            measure(&fit, &space[2 * n])
            # Scores grow as the amount falls, but their calibrated size changes slowly.
            factors[amount] = best_sharpness(&fit, typical / fit.mean, &losses[amount, 0],
                                             &space[2 * n])
            typical = max(factors[amount] * fit.mean, 0.1)
            for row in range(n):
                lead = -INFINITY
                for slot in range(NEAREST if n_others > width else width):
                    lead = max(lead, factors[amount] * margins[amount, row, slot]
                               + odds[row * width + slot])
                right[amount, row] = lead < 0
    return result

# Loops over the class codes, and what follows the sweep for class statistics; part of sweeps.pyx.


def census(const Py_ssize_t[::1] codes, const double[::1] weights, Py_ssize_t n_classes):
    """Each class's number of rows with weight, their total weight, and the heaviest (or row 0)."""
    cdef Py_ssize_t row, code
    if not all_below(codes, n_classes):
        raise ValueError("A class code is out of range.")
    if weights is not None and weights.shape[0] != codes.shape[0]:
        raise ValueError("There must be one weight for each row.")
    all_counts, all_heaviest = np.zeros(n_classes, np.intp), np.zeros(n_classes, np.intp)
    all_totals = np.zeros(n_classes)
    cdef Py_ssize_t *counts = <Py_ssize_t *>address(all_counts)
    cdef Py_ssize_t *heaviest = <Py_ssize_t *>address(all_heaviest)
    cdef double *totals = <double *>address(all_totals)
    if weights is None:
        for row in range(codes.shape[0]):
            counts[codes[row]] += 1
            heaviest[codes[row]] = row
        return all_counts, all_counts.astype(np.float64), all_heaviest
    for row in range(codes.shape[0]):
        code = codes[row]
        if weights[row] != 0:
            if counts[code] == 0 or weights[row] >= weights[heaviest[code]]:
                heaviest[code] = row
            counts[code] += 1
            totals[code] += weights[row]
    return all_counts, all_totals, all_heaviest


def move_to_means(double[:, ::1] origins, double[::1] squares, const double[:, ::1] sums,
                  const double[::1] weights):
    """Given moments about `origins`, makes those the class means and `squares` the sum about them.

    A class without weight gets a mean of zero.
    """
    cdef Py_ssize_t n_classes = origins.shape[0], p = origins.shape[1], code, j
    cdef double shift, weight
    if (sums.shape[0], sums.shape[1], weights.shape[0], squares.shape[0]) != (n_classes, p) * 2:
        raise ValueError("The moments do not match their origins.")
    for code in range(n_classes):
        weight = weights[code]
        if weight == 0:
            origins[code, :] = 0
            continue
        for j in range(p):
            shift = sums[code, j] / weight
            origins[code, j] += shift
            squares[j] -= shift * sums[code, j]


def every_nth(const Py_ssize_t[::1] codes, waits, periods):
    """Marks a row once `waits` of its class have gone by, and then one in each of its `periods`."""
    cdef Py_ssize_t[::1] left = np.array(waits, np.intp), gaps = np.array(periods, np.intp)
    cdef Py_ssize_t n_classes = min(left.shape[0], gaps.shape[0]), row, code
    result = np.zeros(codes.shape[0], bool)
    cdef unsigned char[::1] marks = result.view(np.uint8)
    for row in range(codes.shape[0]):
        code = codes[row]
        if not 0 <= code < n_classes:
            raise ValueError("A class code is out of range.")
        marks[row] = left[code] == 0
        left[code] = (gaps[code] if marks[row] else left[code]) - 1
    return result

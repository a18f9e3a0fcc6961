"""Which rows a stratified fold holds out."""

import numpy as np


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

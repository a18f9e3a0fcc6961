"""The size of a sparse Cholesky factor, from the matrix's graph alone: a guess, and the count.

Each function takes the pattern of a symmetric matrix in CSR form.
"""

import numpy as np

ctypedef fused index:
    int
    long long

cdef enum:
    UNSEEN = -1
    LEFT_OUT = -2


def widest_separator(const index[::1] indptr, const index[::1] indices, left_out):
    """Returns the nodes in the widest separator that breadth-first search finds.

    Search each connected piece from a far node, and call the nodes at one distance a level. Two
    nodes of a level share a separator if a path joins them without coming nearer to the start
    (the layering partition of Chepoi and Dragan). On a mesh that is the whole level, and in a
    tree it is one node. Nodes in the mask `left_out` are ignored.
    """
    cdef Py_ssize_t size = len(indptr) - 1, first = 0, last, node, place
    widths = np.zeros(size, np.intp)
    cdef Py_ssize_t[::1] levels = np.where(left_out, LEFT_OUT, UNSEEN).astype(np.intp)
    cdef Py_ssize_t[::1] queue = np.empty(size, np.intp), parents = np.arange(size, dtype=np.intp)
    cdef Py_ssize_t[::1] counts = widths
    with nogil:
        for node in range(size):
            if levels[node] != UNSEEN:
                continue
            last = search(indptr, indices, node, levels, queue, first)
            for place in range(first, last):
                levels[queue[place]] = UNSEEN
            last = search(indptr, indices, queue[last - 1], levels, queue, first)
            count_widths(indptr, indices, levels, queue, first, last, parents, counts)
            first = last
    return int(widths.max())


def column_counts(const index[::1] indptr, const index[::1] indices):
    """Returns the number of entries in each column of the Cholesky factor, its diagonal included.

    Row i of the factor has an entry in each column on the paths that lead, in the elimination
    tree, from the matrix's entries in that row up to i (Liu, 1990).
    """
    cdef Py_ssize_t size = len(indptr) - 1, row, entry, column
    result = np.ones(size, np.intp)
    cdef Py_ssize_t[::1] counts = result, parents = np.full(size, UNSEEN, np.intp)
    cdef Py_ssize_t[::1] last_row = np.full(size, UNSEEN, np.intp)
    with nogil:
        for row in range(size):
            for entry in range(indptr[row], indptr[row + 1]):
                column = indices[entry]
                while column < row and last_row[column] != row:
                    last_row[column] = row
                    counts[column] += 1
                    if parents[column] == UNSEEN:
                        parents[column] = row
                    column = parents[column]
    return result


cdef Py_ssize_t search(const index[::1] indptr, const index[::1] indices, Py_ssize_t start,
                       Py_ssize_t[::1] levels, Py_ssize_t[::1] queue,
                       Py_ssize_t first) noexcept nogil:
    """Lists the piece around `start` in `queue` from `first` on, and returns where it ends."""
    cdef Py_ssize_t last = first + 1, node, entry
    queue[first], levels[start] = start, 0
    while first < last:
        node, first = queue[first], first + 1
        for entry in range(indptr[node], indptr[node + 1]):
            if levels[indices[entry]] == UNSEEN:
                levels[indices[entry]], queue[last] = levels[node] + 1, indices[entry]
                last += 1
    return last


cdef void count_widths(const index[::1] indptr, const index[::1] indices, Py_ssize_t[::1] levels,
                       Py_ssize_t[::1] queue, Py_ssize_t first, Py_ssize_t last,
                       Py_ssize_t[::1] parents, Py_ssize_t[::1] widths) noexcept nogil:
    """Writes each separator's size at one of its nodes, by union-find from the last level back."""
    cdef Py_ssize_t begin, level, node, root, entry, place
    while last > first:
        begin, level = last, levels[queue[last - 1]]
        while begin > first and levels[queue[begin - 1]] == level:
            begin -= 1
            node = queue[begin]
            root = root_of(node, parents)
            for entry in range(indptr[node], indptr[node + 1]):
                if levels[indices[entry]] >= level:
                    parents[root_of(indices[entry], parents)] = root
        for place in range(begin, last):
            widths[root_of(queue[place], parents)] += 1
        last = begin


cdef inline Py_ssize_t root_of(Py_ssize_t node, Py_ssize_t[::1] parents) noexcept nogil:
    """Returns the root of a node's set in a union-find forest, and halves the path to it."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node

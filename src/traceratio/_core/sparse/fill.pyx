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


def places_in(order):
    """Returns the inverse of a permutation."""
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order))
    return places


def elimination_tree(const index[::1] indptr, const index[::1] indices,
                     const Py_ssize_t[::1] order):
    """Returns an order with the same fill, and in it each column's parent and number of entries.

    A column's parent is the first row below its diagonal in which the Cholesky factor has an entry,
    or -1. In the new order each subtree is contiguous, and ends on its root.
    """
    cdef Py_ssize_t size = len(indptr) - 1, row, entry, node, following, place = size
    cdef Py_ssize_t[::1] places = places_in(order), parents = np.full(size, UNSEEN, np.intp)
    cdef Py_ssize_t[::1] ancestors = np.full(size, UNSEEN, np.intp), sizes = np.ones(size, np.intp)
    cdef Py_ssize_t[::1] ends = np.empty(size, np.intp), renumbered = np.empty(size, np.intp)
    postorder, tree = np.empty(size, np.intp), np.empty(size, np.intp)
    cdef Py_ssize_t[::1] new_order = postorder, new_parents = tree
    with nogil:
        for row in range(size):  # Liu's algorithm, with path compression
            for entry in range(indptr[order[row]], indptr[order[row] + 1]):
                node = places[indices[entry]]
                while UNSEEN != node < row:
                    following, ancestors[node] = ancestors[node], row
                    if following == UNSEEN:
                        parents[node] = row
                        sizes[row] += sizes[node]
                    node = following
        # Each subtree takes the end of the places that its parent has left.
        for node in range(size - 1, -1, -1):
            if parents[node] == UNSEEN:
                ends[node], place = place - 1, place - sizes[node]
            else:
                ends[node] = ends[parents[node]] - 1
                ends[parents[node]] -= sizes[node]
            renumbered[node], new_order[ends[node]] = ends[node], order[node]
            following = parents[node]
            new_parents[ends[node]] = UNSEEN if following == UNSEEN else renumbered[following]
    return postorder, tree, column_counts(indptr, indices, new_order, new_parents)


cdef column_counts(const index[::1] indptr, const index[::1] indices, const Py_ssize_t[::1] order,
                   const Py_ssize_t[::1] parents):
    """Returns the number of entries in each column of the factor, its diagonal included.

    Row i of the factor is a subtree with root i. Put 1 on each of its leaves, and -1 on the common
    ancestor of successive leaves and on the root's parent. Then the weights under a column sum to
    1 if it is in that subtree, and else to 0 (Gilbert, Ng and Peyton, 1994).
    """
    cdef Py_ssize_t size = len(indptr) - 1, column, entry, row
    result = np.zeros(size, np.intp)
    cdef Py_ssize_t[::1] counts = result, places = places_in(order)
    cdef Py_ssize_t[::1] last_leaf = np.full(size, UNSEEN, np.intp)
    cdef Py_ssize_t[::1] finished = np.arange(size, dtype=np.intp)
    with nogil:
        for column in range(size):
            # Any entry may count as a leaf, since one that is none cancels at once.
            for entry in range(indptr[order[column]], indptr[order[column] + 1]):
                row = places[indices[entry]]
                if row > column:
                    counts[column] += 1
                    if last_leaf[row] != UNSEEN:
                        counts[root_of(last_leaf[row], finished)] -= 1
                    last_leaf[row] = column
            counts[column] += last_leaf[column] == UNSEEN
            if parents[column] != UNSEEN:
                counts[parents[column]] -= 1
                finished[column] = parents[column]
        for column in range(size):
            if parents[column] != UNSEEN:
                counts[parents[column]] += counts[column]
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

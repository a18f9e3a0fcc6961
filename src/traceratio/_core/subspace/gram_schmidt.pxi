# One pass of block Gram-Schmidt, worked out on the inner products alone.

# A unit vector that keeps less than this outside the basis brings only rounding errors.
cdef double DEPENDENT = 1e-12
# Inner products cannot tell what is left of a unit vector, once that is shorter than this.
cdef double UNRESOLVED = 1e-5


cdef Py_ssize_t gram_schmidt(double *overlaps, Py_ssize_t m, Py_ssize_t n, double *shares,
                             double *work, double *weights, double *growth) noexcept nogil:
    """Finds the weights that make [U W] times them orthonormal, and orthogonal to U.

    `overlaps` is [U W]'W, for m orthonormal columns U and n columns W, and is overwritten. With
    C = U'W, the weights are [-C S; S], where S' (W'W - C'C) S = I. They are row-major.

    `shares` is what each column has kept of its first length, for each unit of its present one.
    Dependent columns are dropped, and the number of the others is returned. `growth` is the most
    that the weights magnify a rounding error, and is infinite if a column awaits another pass.
    """
    cdef Py_ssize_t ld = m + n, kept = 0, i, j, c
    cdef double *G = overlaps + m
    cdef double *S = work
    cdef double *lengths = work + n * n
    cdef double *is_resolved = lengths + n
    cdef double *s
    cdef double left, overlap
    for j in range(n):
        lengths[j] = sqrt(G[j * ld + j])
    gemm(b'T', b'N', n, n, m, -1, overlaps, ld, overlaps, ld, 1, G, ld, 1)
    growth[0] = 0
    for j in range(n):
        s = S + kept * n
        memset(s, 0, n * sizeof(double))
        s[j], left = 1, G[j * ld + j]
        for c in range(kept):
            overlap = 0
            for i in range(j if is_resolved[c] else 0):
                overlap += S[c * n + i] * G[j * ld + i]
            for i in range(j):
                s[i] -= overlap * S[c * n + i]
            left -= overlap * overlap
        left = sqrt(max(left, 0.0))
        is_resolved[kept] = left > UNRESOLVED * lengths[j]
        if shares[j] * max(left, UNRESOLVED * lengths[j]) <= DEPENDENT:
            continue
        left, overlap = left if is_resolved[kept] else lengths[j], 0
        for i in range(j + 1):
            s[i] /= left
            overlap = hypot(overlap, s[i] * lengths[i])
        growth[0] = max(growth[0], overlap if is_resolved[kept] else INFINITY)
        shares[kept] = shares[j] * left
        kept += 1
    gemm(b'T', b'T', kept, m, n, -1, S, n, overlaps, ld, 0, weights, kept, 1)
    for i in range(n):
        for c in range(kept):
            weights[(m + i) * kept + c] = S[c * n + i]
    return kept


cdef double loss_of_orthogonality(const double *overlaps, Py_ssize_t m,
                                  Py_ssize_t n) noexcept nogil:
    """Returns the largest entry of [U W]'W - [0; I]."""
    cdef double loss = 0
    cdef Py_ssize_t i, j
    for j in range(n):
        for i in range(m + n):
            loss = max(loss, fabs(overlaps[j * (m + n) + i] - (i == m + j)))
    return loss

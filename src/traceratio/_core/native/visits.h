/* The row of a dense X that a sweep visits at a given turn. */
#ifndef TR_VISITS_H
#define TR_VISITS_H

#include "simd.h"

INLINE ptrdiff_t row_at(const tr_dense *X, ptrdiff_t visit) {
    return X->order ? X->order[visit] : visit;
}

INLINE const char *items_at(const tr_dense *X, ptrdiff_t visit) {
    return X->data + row_at(X, visit) * X->row_stride;
}

INLINE ptrdiff_t code_at(const tr_dense *X, ptrdiff_t visit) {
    return X->codes ? X->codes[row_at(X, visit)] : 0;
}

INLINE double weight_at(const tr_dense *X, ptrdiff_t visit) {
    return X->weights ? X->weights[row_at(X, visit)] : 1;
}

/* How far ahead to fetch rows of this size: about what memory delivers during its own latency. */
INLINE ptrdiff_t rows_ahead(ptrdiff_t row_bytes) { return 1 + 2048 / row_bytes; }

#endif

/* Compiled once for each instruction set, with TR_KERNEL naming it. */
#include "by_columns.h"
#include "by_rows.h"
#include "conjugate_gradients.h"
#include "csr.h"
#include "exponentials.h"
#include "gram.h"
#include "moments.h"
#include "narrow.h"
#include "packing.h"
#include "slabs.h"
#include "sparse.h"

#define JOINED(a, b) a##b
#define KERNEL_CALLED(name) JOINED(tr_kernel_, name)
#define QUOTED(name) #name
#define NAME_OF(name) QUOTED(name)

const tr_kernel KERNEL_CALLED(TR_KERNEL) = {
    .name = NAME_OF(TR_KERNEL),
    .step = STEP,
    .widest_fused = WIDEST_FUSED,
    .row_product = row_product,
    .row_scores = row_scores,
    .column_product = column_product,
    .column_scores = column_scores,
    .csr_product = csr_product,
    .strip_loop = strip_loop,
    .gather = gather,
    .moments = moments,
    .power_sums = power_sums,
    .fourth_moment = fourth_moment,
    .pack = pack,
    .short_gram = short_gram,
    .narrow_dots = narrow_dots,
    .narrow_update = narrow_update,
    .exponentials = exponentials,
    .slab_combine = slab_combine,
    .slab_overlaps = slab_overlaps,
    .sum_of_squares = sum_of_squares,
    .divide = divide,
    .sparse_product = sparse_product,
    .chebyshev_term = chebyshev_term,
    .factor_solve = factor_solve,
};

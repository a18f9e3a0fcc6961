/* Compiled once for each instruction set, with TR_KERNEL naming it. */
#include "by_columns.h"
#include "by_rows.h"
#include "csr.h"
#include "moments.h"
#include "narrow.h"
#include "packing.h"

#define JOINED(a, b) a##b
#define KERNEL_CALLED(name) JOINED(tr_kernel_, name)
#define QUOTED(name) #name
#define NAME_OF(name) QUOTED(name)

const tr_kernel KERNEL_CALLED(TR_KERNEL) = {
    .name = NAME_OF(TR_KERNEL),
    .step = STEP,
    .row_product = row_product,
    .row_scores = row_scores,
    .column_product = column_product,
    .csr_product = csr_product,
    .row_moments = row_moments,
    .pack = pack,
    .pack_rounded = pack_rounded,
    .row_fourth_moment = row_fourth_moment,
    .packed_fourth_moment = packed_fourth_moment,
    .narrow_dots = narrow_dots,
    .narrow_update = narrow_update,
};

/* The exact Gram matrix of 8-bit integers. Compiled once for each set of integer instructions,
 * with TR_BYTE_GRAM naming the function.
 *
 * Entries are taken about the middle of their type's range, so they lie in [-128, 127]. A word of
 * 32 bits holds those of one column in DEPTH consecutive rows, and one instruction adds the inner
 * products of pairs of words to 32-bit sums. Those go to doubles after each panel of rows, long
 * before they could overflow. */
#include "visits.h"

/* A tile of the matrix is HEIGHT vectors high and WIDTH columns wide. A vector has WORDS words.
 * The additions are in assembly so that the compiler keeps each sum in one register. */
#if defined(__AVX512VNNI__)
enum { DEPTH = 4, WORDS = 16, HEIGHT = 3, WIDTH = 8 };
#define WIDENED(at) _mm512_cvtepu8_epi32(_mm_loadu_si128((const void *)(at)))
#define ADD_PRODUCTS(sums, left, right) \
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right))
#elif defined(__AVXVNNI__)
enum { DEPTH = 4, WORDS = 8, HEIGHT = 3, WIDTH = 4 };
#define WIDENED(at) _mm256_cvtepu8_epi32(_mm_loadl_epi64((const void *)(at)))
#define ADD_PRODUCTS(sums, left, right) \
    __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(left), "x"(right))
#else
enum { DEPTH = 2, WORDS = 8, HEIGHT = 3, WIDTH = 4 };
#define WIDENED(at) _mm256_cvtepu8_epi32(_mm_loadl_epi64((const void *)(at)))
#define PRODUCTS(left, right) _mm256_madd_epi16((__m256i)(left), (__m256i)(right))
#define ADD_PRODUCTS(sums, left, right) \
    __asm__("vpaddd %1, %0, %0" : "+x"(sums) : "x"(PRODUCTS(left, right)))
#endif

typedef uint32_t words __attribute__((vector_size(4 * WORDS), may_alias));

enum {
    TILE_ROWS = HEIGHT * WORDS,
    RUN = 64,          /* rows that are packed together: a cache line of a contiguous column */
    BITS = 32 / DEPTH, /* of an entry in a word */
};

/* VNNI takes its left bytes as unsigned. Flipping their top bits adds 128 to each. */
static const uint32_t LEFT_FLIP = DEPTH == 4 ? 0x80808080 : 0;

/* Up to WORDS entries of a row, each in the low BITS bits of a word, and then zeros. */
INLINE words centred_entries(const char *at, ptrdiff_t stride, ptrdiff_t count, uint32_t sign) {
    words entries;
    if (stride == 1 && count == WORDS) {
        entries = (words)WIDENED(at);
    } else {
        uint8_t bytes[WORDS];
        UNROLL for (int l = 0; l < WORDS; l++) bytes[l] = l < count ? at[l * stride] : sign ^ 128;
        entries = (words)WIDENED(bytes);
    }
    return ((entries ^ sign) - 128) & ((1u << BITS) - 1);
}

/* Writes the columns from `first` on as panel[column / WORDS][row / DEPTH], padded with zeros. */
static void pack(const tr_dense *rows, ptrdiff_t count, ptrdiff_t first, ptrdiff_t n_steps,
                 words *panel) {
    const tr_dense copy = *rows, *X = &copy; /* which no store to the panel can alias */
    const ptrdiff_t stride = X->column_stride;
    const uint32_t sign = X->dtype == TR_I8 ? 128 : 0;
    for (ptrdiff_t begin = 0; begin < count; begin += RUN) {
        const ptrdiff_t n_rows = least(RUN, count - begin);
        const char *items[RUN];
        for (ptrdiff_t i = 0; i < n_rows; i++) items[i] = items_at(X, begin + i);
        words *out = panel + begin / DEPTH;
        for (ptrdiff_t j = first; j < X->n_columns; j += WORDS, out += n_steps) {
            const ptrdiff_t width = least(WORDS, X->n_columns - j);
            for (ptrdiff_t i = 0; i < n_rows; i += DEPTH) {
                words packed = {0};
                UNROLL for (int d = 0; d < DEPTH; d++)
                    if (i + d < n_rows)
                        packed |= centred_entries(items[i + d] + j * stride, stride, width, sign)
                                  << d * BITS;
                out[i / DEPTH] = packed;
            }
        }
    }
}

/* What the flip adds to each entry in these columns of the Gram matrix: 128 times their sums. */
static words flip_excess(const words *columns, ptrdiff_t n_steps) {
    const words flips = (words){0} + LEFT_FLIP;
    words sums = {0};
    for (ptrdiff_t step = 0; LEFT_FLIP && step < n_steps; step++)
        ADD_PRODUCTS(sums, flips, columns[step]);
    return sums;
}

/* Sets `tile` to the products of the vectors tall[step][HEIGHT] with WIDTH packed columns. */
static __attribute__((noinline)) void multiply(const words *tall, const uint32_t *columns,
                                               ptrdiff_t n_steps, words tile[WIDTH][HEIGHT]) {
    words sums[WIDTH][HEIGHT];
    UNROLL for (int j = 0; j < WIDTH; j++)
        UNROLL for (int h = 0; h < HEIGHT; h++) sums[j][h] = (words){0};
    for (const words *end = tall + n_steps * HEIGHT; tall != end; tall += HEIGHT, columns += WORDS)
        UNROLL for (int j = 0; j < WIDTH; j++) {
            const words right = (words){0} + columns[j];
            UNROLL for (int h = 0; h < HEIGHT; h++) ADD_PRODUCTS(sums[j][h], tall[h], right);
        }
    UNROLL for (int j = 0; j < WIDTH; j++)
        UNROLL for (int h = 0; h < HEIGHT; h++) tile[j][h] = sums[j][h];
}

/* Adds a panel's products to the columns from `first` to `last`, on and below the diagonal. */
static void add_panel(const tr_dense *X, ptrdiff_t count, ptrdiff_t first, ptrdiff_t last,
                      words *scratch, double *out) {
    const ptrdiff_t p = X->n_columns, n_steps = (count + DEPTH - 1) / DEPTH;
    const ptrdiff_t n_vectors = (p - first + WORDS - 1) / WORDS;
    words *tall = scratch, *excess = tall + HEIGHT * n_steps, *panel = excess + n_vectors;
    pack(X, count, first, n_steps, panel);
    for (ptrdiff_t v = 0; v < n_vectors; v++) excess[v] = flip_excess(panel + v * n_steps, n_steps);
    for (ptrdiff_t top = first; top < p; top += TILE_ROWS) {
        const ptrdiff_t height = least(TILE_ROWS, p - top);
        for (ptrdiff_t h = 0; h < HEIGHT; h++) {
            /* Rows of a tile beyond the matrix repeat the last vector, and are dropped. */
            const words *from = panel + least((top - first) / WORDS + h, n_vectors - 1) * n_steps;
            for (ptrdiff_t step = 0; step < n_steps; step++)
                tall[step * HEIGHT + h] = from[step] ^ LEFT_FLIP;
        }
        for (ptrdiff_t left = first; left < least(last, top + height); left += WIDTH) {
            const ptrdiff_t v = (left - first) / WORDS, lane = (left - first) % WORDS;
            const ptrdiff_t width = least(WIDTH, last - left);
            union { words vectors[WIDTH][HEIGHT]; int32_t sums[WIDTH][TILE_ROWS]; } tile;
            for (ptrdiff_t j = 0; j < width; j++)
                for (ptrdiff_t i = 0; i < height; i += 8)
                    PREFETCH_FAR(out + (left + j) * p + top + i);
            multiply(tall, (const uint32_t *)(panel + v * n_steps) + lane, n_steps, tile.vectors);
            for (ptrdiff_t j = 0; j < width; j++) {
                const int32_t too_much = (int32_t)excess[v][lane + j];
                double *column = out + (left + j) * p + top;
                for (ptrdiff_t i = 0; i < height; i++) column[i] += tile.sums[j][i] - too_much;
            }
        }
    }
}

void TR_BYTE_GRAM(const tr_dense *X, ptrdiff_t begin, ptrdiff_t end, ptrdiff_t first,
                  ptrdiff_t last, void *scratch, double *out) {
    for (; begin < end; begin += TR_BYTE_STEPS * DEPTH) {
        tr_dense rows = *X;
        if (rows.order) rows.order += begin;
        else rows.data += begin * rows.row_stride;
        add_panel(&rows, least(TR_BYTE_STEPS * DEPTH, end - begin), first, last, scratch, out);
    }
}

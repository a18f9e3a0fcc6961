/* The exponential, in a form that compilers vectorise. The C library's takes ten times as long. */
#ifndef TR_EXPONENTIALS_H
#define TR_EXPONENTIALS_H

#include "simd.h"

/* With x = k log 2 + r for a whole k, exp x is 2^k times a short Taylor series in r. */
static void exponentials(double *values, ptrdiff_t count) {
    /* The first part of log 2 is short enough for its multiples to be exact. */
    const double log_2_high = 0x1.62e42feep-1, log_2_low = 0x1.a39ef35793c76p-33;
    const double log2_of_e = 0x1.71547652b82fep0;
    /* Adding this rounds to k, and leaves the biased exponent of 2^k in the last bits. */
    const double rounder = 0x1.8p52 + 1023;
    for (ptrdiff_t i = 0; i < count; i++) {
        const double shifted = values[i] * log2_of_e + rounder, k = shifted - rounder;
        const double r = values[i] - k * log_2_high - k * log_2_low;
        double series = 1, power;
        uint64_t bits;
        UNROLL for (int degree = 13; degree > 0; degree--) series = 1 + r * (1.0 / degree) * series;
        memcpy(&bits, &shifted, sizeof bits);
        bits <<= 52;
        memcpy(&power, &bits, sizeof power);
        values[i] = series * power;
    }
}

#endif

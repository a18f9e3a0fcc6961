#include "kernel.h"

extern const tr_kernel tr_kernel_baseline;

#ifdef TR_X86_KERNELS
#include <cpuid.h>

extern const tr_kernel tr_kernel_avx2, tr_kernel_avx512;

enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 };

/* An instruction set counts only if the system also saves its registers. */
static int count_supported(void) {
    unsigned a, b, c, d, saved, needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 1;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 1;
    if (!(b & bit_AVX2) || (saved & YMM_STATE) != YMM_STATE) return 1;
    return (b & bit_AVX512F) && (saved & ZMM_STATE) == ZMM_STATE ? 3 : 2;
}

static const tr_kernel *const kernels[] = {&tr_kernel_baseline, &tr_kernel_avx2, &tr_kernel_avx512};
#else
static int count_supported(void) { return 1; }

static const tr_kernel *const kernels[] = {&tr_kernel_baseline};
#endif

const tr_kernel *tr_available_kernel(int index) {
    return index >= 0 && index < count_supported() ? kernels[index] : NULL;
}

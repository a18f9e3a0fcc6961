#include "kernel.h"

extern const tr_kernel tr_kernel_baseline;

#ifdef TR_X86_KERNELS
#include <cpuid.h>

extern const tr_kernel tr_kernel_avx2, tr_kernel_avx512;
tr_byte_gram tr_bytes_avx2, tr_bytes_avx2_vnni, tr_bytes_avx512_vnni;

enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6, AVX512_VNNI = 1 << 11, AVX_VNNI = 1 << 4 };

static tr_kernel with_bytes(tr_kernel kernel, const char *name, tr_byte_gram *byte_gram) {
    kernel.name = name, kernel.byte_gram = byte_gram;
    return kernel;
}

/* An instruction set counts only if the system also saves its registers. */
static int list_x86_kernels(tr_kernel *kernels) {
    unsigned a, b, c, d, saved, needed = bit_OSXSAVE | bit_AVX | bit_FMA;
    int count = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 0;
    if (!(b & bit_AVX2) || (saved & YMM_STATE) != YMM_STATE) return 0;
    kernels[count++] = with_bytes(tr_kernel_avx2, "avx2", tr_bytes_avx2);
#ifdef TR_BYTES_AVX2_VNNI
    unsigned more, unused;
    if (a >= 1 && __get_cpuid_count(7, 1, &more, &unused, &unused, &unused) && (more & AVX_VNNI))
        kernels[count++] = with_bytes(tr_kernel_avx2, "avx2_vnni", tr_bytes_avx2_vnni);
#endif
    if (!(b & bit_AVX512F) || (saved & ZMM_STATE) != ZMM_STATE) return count;
    /* Without VNNI, 16-bit products are no faster than this set's floats. */
    kernels[count++] = tr_kernel_avx512;
#ifdef TR_BYTES_AVX512_VNNI
    if (c & AVX512_VNNI)
        kernels[count++] = with_bytes(tr_kernel_avx512, "avx512_vnni", tr_bytes_avx512_vnni);
#endif
    return count;
}
#else
static int list_x86_kernels(tr_kernel *kernels) { return 0; }
#endif

int tr_list_kernels(tr_kernel kernels[TR_MAX_KERNELS]) {
    kernels[0] = tr_kernel_baseline;
    return 1 + list_x86_kernels(kernels + 1);
}

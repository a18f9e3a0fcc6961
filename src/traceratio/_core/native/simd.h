/* A vector of doubles as wide as the instruction set that this file is compiled for. */
#ifndef TR_SIMD_H
#define TR_SIMD_H

#include <stdint.h>
#include <string.h>

#include "kernel.h"

/* TILE is how many vectors of a block fit in registers beside three lines of X. Blocks of more than
 * WIDEST_FUSED vectors are faster by BLAS on packed panels. MSVC has no vector types and gets one
 * lane; defining TR_SCALAR gives other compilers that baseline too, so that it can be tested. */
#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 8
#define TILE 8
#define WIDEST_FUSED 40
#elif defined(__AVX2__)
#include <immintrin.h>
#define LANES 4
#define TILE 4
#define WIDEST_FUSED 28
#elif (defined(__GNUC__) || defined(__clang__)) && !defined(TR_SCALAR)
#define LANES 2
#define TILE 4
#define WIDEST_FUSED 28
#else
#define LANES 1
#define TILE 4
#define WIDEST_FUSED 1
#endif

#if defined(__GNUC__) || defined(__clang__)
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static __forceinline
#endif

#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES)));
#define PREFETCH(address) __builtin_prefetch((const void *)(address), 0, 3)
#define PREFETCH_FAR(address) __builtin_prefetch((const void *)(address), 0, 2)
#define ALIGNED __attribute__((aligned(64)))
#define UNROLL _Pragma("GCC unroll 16")
/* Hidden from the optimiser, whose indexed addresses take more instructions and registers. */
#define ADVANCE(pointer, step) __asm__("" : "=r"(pointer) : "0"((pointer) + (step)))
#else
typedef double vec;
#define PREFETCH(address) ((void)(address))
#define PREFETCH_FAR(address) ((void)(address))
#define ALIGNED
#define UNROLL
#define ADVANCE(pointer, step) ((pointer) += (step))
#endif

/* Calls a function with the element type as a constant, so each type gets its own loops. */
#define WITH_SWEPT_TYPE(dtype, function, ...)              \
    switch (dtype) {                                       \
    case TR_F64: function(__VA_ARGS__, TR_F64); break;     \
    case TR_F32: function(__VA_ARGS__, TR_F32); break;     \
    case TR_U8: function(__VA_ARGS__, TR_U8); break;       \
    }

#define WITH_ANY_TYPE(dtype, function, ...)                \
    switch (dtype) {                                       \
    case TR_I8: function(__VA_ARGS__, TR_I8); break;       \
    case TR_U16: function(__VA_ARGS__, TR_U16); break;     \
    case TR_I16: function(__VA_ARGS__, TR_I16); break;     \
    case TR_U32: function(__VA_ARGS__, TR_U32); break;     \
    case TR_I32: function(__VA_ARGS__, TR_I32); break;     \
    case TR_U64: function(__VA_ARGS__, TR_U64); break;     \
    case TR_I64: function(__VA_ARGS__, TR_I64); break;     \
    default: WITH_SWEPT_TYPE(dtype, function, __VA_ARGS__) \
    }

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

INLINE ptrdiff_t item_size(int dtype) {
    static const int sizes[] = {8, 4, 1, 1, 2, 2, 4, 4, 8, 8};
    return sizes[dtype];
}

INLINE double read_item(const char *at, int dtype) {
#define READ(code, type)                  \
    case code: {                          \
        type value;                       \
        memcpy(&value, at, sizeof value); \
        return (double)value;             \
    }
    switch (dtype) {
        READ(TR_F32, float)
        READ(TR_U8, uint8_t)
        READ(TR_I8, int8_t)
        READ(TR_U16, uint16_t)
        READ(TR_I16, int16_t)
        READ(TR_U32, uint32_t)
        READ(TR_I32, int32_t)
        READ(TR_U64, uint64_t)
        READ(TR_I64, int64_t)
    default:
        READ(TR_F64, double)
    }
#undef READ
}

INLINE vec load(const void *at) {
    vec v;
    memcpy(&v, at, sizeof v);
    return v;
}

/* Left alone, GCC reloads a shared operand for each use, and the loads become the limit. */
INLINE vec load_once(const void *at) {
    vec v = load(at);
#if LANES >= 4
    __asm__("" : "+v"(v));
#endif
    return v;
}

INLINE void store(double *at, vec v) { memcpy(at, &v, sizeof v); }

INLINE vec splat(double x) { return x - (vec){0}; }

INLINE void store_floats(float *at, vec v) {
#if LANES == 8
    _mm256_storeu_ps(at, _mm512_cvtpd_ps(v));
#elif LANES == 4
    _mm_storeu_ps(at, _mm256_cvtpd_ps(v));
#else
    double items[LANES];
    store(items, v);
    UNROLL for (int l = 0; l < LANES; l++) at[l] = (float)items[l];
#endif
}

INLINE vec gather_items(const char *at, ptrdiff_t stride, int dtype) {
#if LANES > 1
    vec v = {0};
    UNROLL for (int l = 0; l < LANES; l++) v[l] = read_item(at + l * stride, dtype);
    return v;
#else
    return read_item(at, dtype);
#endif
}

INLINE vec load_items(const char *at, int dtype) {
    if (dtype == TR_F64) return load(at);
#if LANES == 8
    if (dtype == TR_F32) return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)at));
    if (dtype == TR_U8)
        return _mm512_cvtepi32_pd(_mm256_cvtepu8_epi32(_mm_loadl_epi64((const void *)at)));
#elif LANES == 4
    if (dtype == TR_F32) return _mm256_cvtps_pd(_mm_loadu_ps((const float *)at));
    if (dtype == TR_U8) {
        int32_t bytes;
        memcpy(&bytes, at, sizeof bytes);
        return _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(bytes)));
    }
#endif
    return gather_items(at, item_size(dtype), dtype);
}

INLINE double sum_lanes(vec v) {
#if LANES == 8
    return _mm512_reduce_add_pd(v);
#elif LANES == 4
    return (v[0] + v[2]) + (v[1] + v[3]);
#elif LANES == 2
    return v[0] + v[1];
#else
    return v;
#endif
}

#endif

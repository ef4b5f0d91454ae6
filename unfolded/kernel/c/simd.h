/* Vectors of LANES floats, in the extension that GCC and Clang share.
 * avx2.c and avx512.c define WITH_AVX2 and WITH_AVX512; any other CPU gets the portable form. */
#ifndef UNFOLDED_SIMD_H
#define UNFOLDED_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#if defined(WITH_AVX2) || defined(WITH_AVX512)
#include <immintrin.h>
#endif

#if defined(WITH_AVX512)
#define LANES 16
#elif defined(WITH_AVX2)
#define LANES 8
#else
#define LANES 4
#endif

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define UNROLLED_4 _Pragma("GCC unroll 4")
#define UNROLLED_32 _Pragma("GCC unroll 32")
#else /* A debug build stays small and quick to compile. */
#define INLINE static inline
#define UNROLLED
#define UNROLLED_4
#define UNROLLED_32
#endif

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));

/* The aligned vector that starts at a float. */
#define AT(pointer) (*(vec *)(pointer))

INLINE vec to_float(mask whole) { return __builtin_convertvector(whole, vec); }
INLINE mask to_whole(vec x) { return __builtin_convertvector(x, mask); }

INLINE mask lane_numbers(void)
{
    static const int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    mask lanes;
    memcpy(&lanes, numbers, sizeof lanes);
    return lanes;
}

#if defined(WITH_AVX2)
INLINE vec blend(mask m, vec yes, vec no) { return _mm256_blendv_ps(no, yes, (vec)m); }
#elif defined(WITH_AVX512)
INLINE vec blend(mask m, vec yes, vec no)
{
    return (vec)_mm512_ternarylogic_epi32((__m512i)m, (__m512i)yes, (__m512i)no, 0xCA);
}
#else
INLINE vec blend(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }
#endif

INLINE mask choose(mask m, int yes, mask no) { return (m & yes) | (~m & no); }

/* `least` and `most` give their second argument if the first is NaN. A part is fewer than LANES
 * floats, and touches no memory beyond them. */
#if defined(WITH_AVX512)
INLINE vec splat(float x) { return _mm512_set1_ps(x); }
INLINE vec add_product(vec sum, vec a, vec b) { return _mm512_fmadd_ps(a, b, sum); }
INLINE vec sub_product(vec sum, vec a, vec b) { return _mm512_fnmadd_ps(a, b, sum); }
INLINE vec least(vec a, vec b) { return _mm512_min_ps(a, b); }
INLINE vec most(vec a, vec b) { return _mm512_max_ps(a, b); }
INLINE vec root(vec x) { return _mm512_sqrt_ps(x); }
INLINE vec round_down(vec x) { return _mm512_floor_ps(x); }
INLINE int any(mask m) { return _mm512_movepi32_mask((__m512i)m); }
INLINE vec alternate(vec a, vec b, int first)
{
    return _mm512_permutex2var_ps(a, (__m512i)(2 * lane_numbers() + first), b);
}
INLINE vec evens(vec a, vec b) { return alternate(a, b, 0); }
INLINE vec odds(vec a, vec b) { return alternate(a, b, 1); }
INLINE vec clip(vec x, vec limit) { return _mm512_range_ps(x, limit, 2); }
INLINE vec gather(const float *x, mask places)
{
    return _mm512_i32gather_ps((__m512i)places, x, 4);
}
INLINE __mmask16 part_of(int count) { return (__mmask16)((1 << count) - 1); }
INLINE vec load_part(const void *x, int count) { return _mm512_maskz_loadu_ps(part_of(count), x); }
INLINE void store_part(float *to, vec x, int count)
{
    _mm512_mask_storeu_ps(to, part_of(count), x);
}
#elif defined(WITH_AVX2)
INLINE vec splat(float x) { return _mm256_set1_ps(x); }
INLINE vec add_product(vec sum, vec a, vec b) { return _mm256_fmadd_ps(a, b, sum); }
INLINE vec sub_product(vec sum, vec a, vec b) { return _mm256_fnmadd_ps(a, b, sum); }
INLINE vec least(vec a, vec b) { return _mm256_min_ps(a, b); }
INLINE vec most(vec a, vec b) { return _mm256_max_ps(a, b); }
INLINE vec root(vec x) { return _mm256_sqrt_ps(x); }
INLINE vec round_down(vec x) { return _mm256_floor_ps(x); }
INLINE int any(mask m) { return _mm256_movemask_ps((vec)m); }
INLINE vec reorder(vec x) { return (vec)_mm256_permute4x64_pd((__m256d)x, 0xD8); }
INLINE vec evens(vec a, vec b) { return reorder(_mm256_shuffle_ps(a, b, 0x88)); }
INLINE vec odds(vec a, vec b) { return reorder(_mm256_shuffle_ps(a, b, 0xDD)); }
INLINE vec gather(const float *x, mask places)
{
    return _mm256_i32gather_ps(x, (__m256i)places, 4);
}
INLINE __m256i part_of(int count) { return (__m256i)(lane_numbers() < count); }
INLINE vec load_part(const void *x, int count) { return _mm256_maskload_ps(x, part_of(count)); }
INLINE void store_part(float *to, vec x, int count) { memcpy(to, &x, sizeof *to * (size_t)count); }
#else
INLINE vec splat(float x) { return (vec){x, x, x, x}; }
INLINE vec add_product(vec sum, vec a, vec b) { return sum + a * b; }
INLINE vec sub_product(vec sum, vec a, vec b) { return sum - a * b; }
INLINE vec least(vec a, vec b) { return blend(a < b, a, b); }
INLINE vec most(vec a, vec b) { return blend(a > b, a, b); }
INLINE vec root(vec x) { return (vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
INLINE vec round_down(vec x) /* For |x| < 2^31. */
{
    vec whole = to_float(to_whole(x));
    return whole + to_float(whole > x);
}
INLINE int any(mask m) { return m[0] | m[1] | m[2] | m[3]; }
INLINE vec evens(vec a, vec b) { return (vec){a[0], a[2], b[0], b[2]}; }
INLINE vec odds(vec a, vec b) { return (vec){a[1], a[3], b[1], b[3]}; }
INLINE vec gather(const float *x, mask at) { return (vec){x[at[0]], x[at[1]], x[at[2]], x[at[3]]}; }
INLINE vec load_part(const void *from, int count)
{
    vec x = {0};
    memcpy(&x, from, sizeof(float) * (size_t)count);
    return x;
}
INLINE void store_part(float *to, vec x, int count) { memcpy(to, &x, sizeof *to * (size_t)count); }
#endif

/* splat(*x), by the load unit. GCC would add two such numbers first, and then need a shuffle. */
INLINE vec splat_at(const float *x)
{
    vec all = splat(*x);
#if defined(WITH_AVX512) || defined(WITH_AVX2)
    __asm__("" : "+v"(all));
#endif
    return all;
}

/* *x in a register. GCC would load it again for each use, and then wait for the load units. */
INLINE vec loaded_once(const vec *x)
{
    vec held = *x;
#if defined(WITH_AVX512) || defined(WITH_AVX2)
    __asm__("" : "+v"(held));
#endif
    return held;
}

#ifndef WITH_AVX512
INLINE vec clip(vec x, vec limit) { return least(most(x, -limit), limit); }
#endif

INLINE vec magnitude(vec x) { return (vec)((mask)x & 0x7FFFFFFF); }

/* The address need not lie within an array. */
INLINE void prefetch(const void *base, ptrdiff_t bytes)
{
    __builtin_prefetch((const void *)((uintptr_t)base + (uintptr_t)bytes), 0, 2);
}

#define LOG2_E 1.44269504f
#define WHOLE 12582912.0f /* Floats as large as this are whole numbers. */
INLINE vec round_nearest(vec x) { return x + WHOLE - WHOLE; }

INLINE vec load_unaligned(const void *from)
{
    vec x;
    memcpy(&x, from, sizeof x);
    return x;
}

INLINE float total(vec x)
{
    float sum = 0;
    UNROLLED for (int i = 0; i < LANES; i++) sum += x[i];
    return sum;
}

/* x times 2^n, where `sum` is n + WHOLE. */
INLINE vec times_power(vec x, vec sum) { return (vec)((bits)x + ((bits)sum << 23)); }

/* e^x with x limited to [-80, 80]: a power of two, times a Taylor series. */
INLINE vec exponential(vec x)
{
    x = clip(x, splat(80));
    const vec shifted = add_product(splat(WHOLE), x, splat(LOG2_E));
    vec sum = splat(1.0f / 720);
    x = sub_product(x, shifted - WHOLE, splat(0.693147181f));
    const float terms[] = {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1, 1};
    UNROLLED for (int i = 0; i < 6; i++) sum = add_product(splat(terms[i]), sum, x);
    return times_power(sum, shifted);
}

/* 2^x for |x| < 120, to a part in 10,000: a power of two, times a minimax polynomial. */
INLINE vec quick_exp2(vec x)
{
    const vec shifted = x + WHOLE, rest = x - (shifted - WHOLE);
    vec sum = splat(0.05517160f);
    const float terms[] = {0.24261112f, 0.69326099f, 0.99992807f};
    UNROLLED for (int i = 0; i < 3; i++) sum = add_product(splat(terms[i]), sum, rest);
    return times_power(sum, shifted);
}

/* The same to 3 parts in a million. */
INLINE vec fine_exp2(vec x)
{
    const vec shifted = x + WHOLE, rest = x - (shifted - WHOLE);
    vec sum = splat(0.00957010f);
    const float terms[] = {0.05591786f, 0.24024745f, 0.69312181f, 0.99999926f};
    UNROLLED for (int i = 0; i < 4; i++) sum = add_product(splat(terms[i]), sum, rest);
    return times_power(sum, shifted);
}

/* log x for normal x > 0, to within 2e-5: the exponent, plus a minimax polynomial. */
INLINE vec quick_log(vec x)
{
    const mask n = ((mask)x - 0x3F3504F3) >> 23;
    const vec rest = (vec)((bits)x - ((bits)n << 23)) - 1;
    vec sum = splat(0.17658052f);
    const float terms[] = {-0.27094618f, 0.33638889f, -0.49945064f, 0.99996618f};
    UNROLLED for (int i = 0; i < 4; i++) sum = add_product(splat(terms[i]), sum, rest);
    return add_product(to_float(n) * 0.693147181f, sum, rest);
}

/* log x for normal x > 0: the exponent, plus the series of 2 atanh((m - 1) / (m + 1)). */
INLINE vec logarithm(vec x)
{
    mask n = ((mask)x - 0x3F3504F3) >> 23; /* So that the mantissa m lies within sqrt 2 of 1. */
    vec m = (vec)((mask)x - n * (1 << 23)), y = (m - 1) / (m + 1), sum = splat(2.0f / 7);
    const float terms[] = {2.0f / 5, 2.0f / 3, 2};
    UNROLLED for (int i = 0; i < 3; i++) sum = add_product(splat(terms[i]), sum, y * y);
    return add_product(sum * y, to_float(n), splat(0.693147181f));
}

#endif

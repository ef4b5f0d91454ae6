/* Vectors of LANES floats, in the extension that GCC and Clang share.
 * avx2.c and avx512.c define WITH_AVX2 and WITH_AVX512; any other CPU gets the portable form. */
#include <stdint.h>
#include <string.h>

#if defined(WITH_AVX512)
#define LANES 16
#elif defined(WITH_AVX2)
#define LANES 8
#else
#define LANES 4
#endif

#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#else /* A debug build stays small and quick to compile. */
#define INLINE static inline
#endif
#define UNROLLED _Pragma("GCC unroll 16")

typedef float vec __attribute__((vector_size(4 * LANES)));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));

/* The aligned vector that starts at a float. */
#define AT(pointer) (*(vec *)(pointer))

INLINE vec blend(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }

/* `least` and `most` give their second argument if the first is NaN. */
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
    mask picks = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return _mm512_permutex2var_ps(a, (__m512i)(picks + first), b);
}
INLINE vec evens(vec a, vec b) { return alternate(a, b, 0); }
INLINE vec odds(vec a, vec b) { return alternate(a, b, 1); }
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
#else
INLINE vec splat(float x) { return (vec){x, x, x, x}; }
INLINE vec add_product(vec sum, vec a, vec b) { return sum + a * b; }
INLINE vec sub_product(vec sum, vec a, vec b) { return sum - a * b; }
INLINE vec least(vec a, vec b) { return blend(a < b, a, b); }
INLINE vec most(vec a, vec b) { return blend(a > b, a, b); }
INLINE vec root(vec x) { return (vec){sqrtf(x[0]), sqrtf(x[1]), sqrtf(x[2]), sqrtf(x[3])}; }
INLINE vec round_down(vec x) /* For |x| < 2^31. */
{
    vec whole = __builtin_convertvector(__builtin_convertvector(x, mask), vec);
    return whole + __builtin_convertvector(whole > x, vec);
}
INLINE int any(mask m) { return m[0] | m[1] | m[2] | m[3]; }
INLINE vec evens(vec a, vec b) { return (vec){a[0], a[2], b[0], b[2]}; }
INLINE vec odds(vec a, vec b) { return (vec){a[1], a[3], b[1], b[3]}; }
#endif

INLINE vec magnitude(vec x) { return (vec)((mask)x & 0x7FFFFFFF); }
INLINE vec clip(vec x, vec limit) { return least(most(x, -limit), limit); }

INLINE vec load_unaligned(const float *from)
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

/* e^x with x limited to [-80, 80]: a power of two, times a Taylor series. */
INLINE vec exponential(vec x)
{
    x = clip(x, splat(80));
    vec n = round_down(x * 1.44269504f + 0.5f), sum = splat(1.0f / 720);
    x = x - n * 0.693359375f + n * 2.12194440e-4f;
    const float terms[] = {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1, 1};
    UNROLLED for (int i = 0; i < 6; i++) sum = add_product(splat(terms[i]), sum, x);
    return sum * (vec)((__builtin_convertvector(n, mask) + 127) << 23);
}

/* log x for normal x > 0: the exponent, plus the series of 2 atanh((m - 1) / (m + 1)). */
INLINE vec logarithm(vec x)
{
    mask n = ((mask)x - 0x3F3504F3) >> 23; /* So that the mantissa m lies within sqrt 2 of 1. */
    vec m = (vec)((mask)x - n * (1 << 23)), y = (m - 1) / (m + 1), sum = splat(2.0f / 7);
    const float terms[] = {2.0f / 5, 2.0f / 3, 2};
    UNROLLED for (int i = 0; i < 3; i++) sum = add_product(splat(terms[i]), sum, y * y);
    return add_product(sum * y, __builtin_convertvector(n, vec), splat(0.693147181f));
}

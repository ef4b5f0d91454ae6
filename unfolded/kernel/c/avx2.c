/* The detector for x86 with AVX2 and FMA. Only this file may use them, and it needs no flags. */
#include "state.h"

#ifdef HAS_AVX2
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define WITH_AVX2
#include "detector.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const instruction_set unfolded_avx2 = {"avx2", LANES, factorize, detect, detect_batch};
#endif

/* The detector for x86 with AVX-512. Only this file may use it, and it needs no flags. */
#include "state.h"

#ifdef HAS_AVX512
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq")
#endif

#define WITH_AVX512
#include "detector.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const instruction_set unfolded_avx512 = {"avx512", LANES, factorize, detect, detect_batch};
#endif

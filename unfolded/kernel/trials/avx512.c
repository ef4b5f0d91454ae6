/* The trials for x86 with AVX-512. */
#include "../c/state.h"

#ifdef HAS_X86_FORMS
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq")
#endif

#define WITH_AVX512
#include "trials.h"

void unfolded_trials_avx512(const trials *job, void *workspace, int64_t first, int64_t last)
{
    score_channels(job, workspace, first, last);
}

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif

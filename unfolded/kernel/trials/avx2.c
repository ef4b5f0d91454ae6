/* The trials for x86 with AVX2 and FMA. */
#include "../c/state.h"

#ifdef HAS_X86_FORMS
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define WITH_AVX2
#include "trials.h"

void unfolded_trials_avx2(const trials *job, void *workspace, int64_t first, int64_t last)
{
    score_channels(job, workspace, first, last);
}

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif

/* Nothing but independent fused multiply-adds, in the widest registers of the build. */
#ifdef __AVX512F__
enum { LANES = 16 };
#elif defined __AVX2__
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { CHAINS = 12 };
typedef float lanes __attribute__((vector_size(4 * LANES)));

/* Returns the floating-point operations that it made. `factor` is read and then overwritten. */
double multiply_and_add(long rounds, float *factor)
{
    const lanes own = *factor - (lanes){0};
    lanes sums[CHAINS];
    for (int i = 0; i < CHAINS; i++) sums[i] = own * (float)i;
    for (long round = 0; round < rounds; round++)
#pragma GCC unroll 12
        for (int i = 0; i < CHAINS; i++) sums[i] = sums[i] * own + own;
    for (int i = 0; i < CHAINS; i++)
        for (int lane = 0; lane < LANES; lane++) *factor += sums[i][lane];
    return 2.0 * LANES * CHAINS * (double)rounds;
}

/* One branch of adaptive PS-ADMM in integers, from z, F and the coefficients to 8-bit LLRs.
 * It is plain C99, stands apart from unfolded.h, and adaptive/bit_true/README.md specifies it. */
#ifndef UNFOLDED_BIT_TRUE_H
#define UNFOLDED_BIT_TRUE_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    int bits, fraction;
} unfolded_format;

/* The first five share one fraction. */
typedef struct {
    unfolded_format z, residual, t, s, p, coupling, coefficient, slope, variance, precision, llr;
} unfolded_formats;

/* What the factorisation hands over for one channel. A complex number is two entries. */
typedef struct {
    int users, layers;
    int width;                                                /* LLRs per user */
    const int32_t *coupling;                                  /* [users][users][2] */
    const int32_t *step, *slope, *reflection, *memory, *gain; /* [layers][users] */
    const int32_t *doubt_slope, *least_variance, *planes;     /* [users] */
    int32_t doubt_leak;
} unfolded_integers;

/* Detects z [users][2]. t, s and p receive each layer's state, [layers][users][2], and llrs
 * [users][width]. */
void unfolded_bit_true(const unfolded_formats *formats, const unfolded_integers *channel,
                       const int32_t *z, int32_t *t, int32_t *s, int32_t *p, int32_t *llrs);

/* The guard has formats of its own: costs of 32 bits, and logarithms of 16. */
enum { UNFOLDED_COST_FRACTION = 12, UNFOLDED_LOG_FRACTION = 8 };
enum { UNFOLDED_GUARD_OUTPUTS = 3, UNFOLDED_GUARD_FEATURES = 4 };

/* What the factorisation hands over for the guard. */
typedef struct {
    const int32_t *metric;                /* [users][users][2] */
    const int32_t *flat, *mmse_precision; /* [users] */
    const int32_t *steady;                /* [users][UNFOLDED_GUARD_OUTPUTS] */
    int32_t weights[UNFOLDED_GUARD_OUTPUTS][UNFOLDED_GUARD_FEATURES];
} unfolded_guard;

/* The LLRs [users][width] of a table with a guard, in place of those above. t is the last layer's,
 * and `mmse` and `centre` are MMSE's unbiased and biased estimates: [users][2] each. */
void unfolded_bit_true_guarded(const unfolded_formats *formats, const unfolded_integers *channel,
                               const unfolded_guard *guard, const int32_t *t, const int32_t *mmse,
                               const int32_t *centre, int32_t *llrs);

#ifdef __cplusplus
}
#endif

#endif

/* LLRs of Gray-labelled QAM from an estimate with Gaussian noise. */
#ifndef UNFOLDED_DEMAP_H
#define UNFOLDED_DEMAP_H

#include <math.h>

#include "simd.h"
#include "state.h"

/* Bit q of the label of level i, counted down from the highest. */
INLINE int label_of(int i, int q, int planes)
{
    return (((i ^ i >> 1) >> (planes - 1 - q)) ^ (q > 0)) & 1;
}

/* The LLRs of the real or imaginary parts x of symbols with 2^planes levels, less any prior.
 *
 * The opposite half of the levels may be too far for its sum of exponentials. Then its nearest
 * level stands for it. */
INLINE void demap_parts(vec x, vec precision, const vec *prior, int planes, vec *llr)
{
    const int levels = 1 << planes;
    vec logits[1 << MAX_PLANES], sum[2][MAX_PLANES], nearest[2][MAX_PLANES], top = splat(0);
    vec decided = 2 * round_down(clip(x, splat((float)(levels - 1))) * 0.5f) + 1;
    UNROLLED for (int q = 0; q < planes; q++) {
        sum[0][q] = sum[1][q] = splat(0);
        nearest[0][q] = nearest[1][q] = splat(-INFINITY);
    }
    UNROLLED for (int i = 0; i < levels; i++) {
        vec level = splat((float)(levels - 1 - 2 * i));
        logits[i] = (level - decided) * (2 * x - level - decided) * precision;
        if (!prior) continue;
        for (int q = 0; q < planes; q++) logits[i] += (float)label_of(i, q, planes) * prior[q];
        top = i ? most(logits[i], top) : logits[i];
    }
    UNROLLED for (int i = 0; i < levels; i++) {
        vec weight = exponential(logits[i] - top);
        UNROLLED for (int q = 0; q < planes; q++) {
            int bit = label_of(i, q, planes);
            sum[bit][q] += weight;
            nearest[bit][q] = most(logits[i], nearest[bit][q]);
        }
    }
    UNROLLED for (int q = 0; q < planes; q++) {
        vec rough = nearest[1][q] - nearest[0][q];
        mask one = rough > 64, zero = rough < -64;
        vec ratio = blend(zero, splat(1), sum[1][q]) / blend(one, splat(1), sum[0][q]);
        llr[q] = logarithm(ratio) + blend(one | zero, rough, splat(0));
        if (prior) llr[q] -= prior[q];
    }
}

/* `demap_parts` for any number of planes. Writes `planes` entries of `llr`. */
static void demap(vec x, vec precision, const vec *prior, int planes, vec *llr)
{
    if (planes == 1) demap_parts(x, precision, prior, 1, llr);
    else if (planes == 2) demap_parts(x, precision, prior, 2, llr);
    else if (planes == 3) demap_parts(x, precision, prior, 3, llr);
    else if (planes == 4) demap_parts(x, precision, prior, 4, llr);
    else demap_parts(x, precision, prior, 5, llr);
}

/* log((1 + a) / (1 + b)) for a and b within 0 and 1, by the series of 2 atanh. */
INLINE vec log_ratio(vec a, vec b)
{
    const vec y = (a - b) / (2 + a + b);
    vec sum = splat(2.0f / 11);
    const float terms[] = {2.0f / 9, 2.0f / 7, 2.0f / 5, 2.0f / 3, 2};
    UNROLLED for (int i = 0; i < 5; i++) sum = add_product(splat(terms[i]), sum, y * y);
    return sum * y;
}

/* e^-x for x >= 0. It stays above what is lost beside 1 anyway, so its cube is a normal float. */
INLINE vec decay(vec x) { return fine_exp2(least(x, splat(18)) * -LOG2_E); }

/* `demap_parts` for four levels in closed form: max-log LLRs, and what the other levels add. */
INLINE void demap_four_levels(vec x, vec precision, vec *sign, vec *outer)
{
    const vec inner = 4 * precision * magnitude(x), beyond = inner - 8 * precision;
    const vec mirrored = decay(inner);
    const vec size = inner + most(beyond, splat(0)) +
                     log_ratio(decay(magnitude(beyond)), decay(inner + 8 * precision));
    *sign = blend(x > 0, -size, size);
    *outer = beyond + log_ratio(mirrored * mirrored * mirrored, mirrored);
}

/* The 2 * planes LLRs of the symbol x[0] + i x[1] without a prior, for up to 4 planes. Those of the
 * two parts alternate. */
static inline void demap_symbol(const vec *x, vec precision, int planes, vec *llr)
{
    if (planes == 2) {
        demap_four_levels(x[0], precision, llr, llr + 2);
        demap_four_levels(x[1], precision, llr + 1, llr + 3);
        return;
    }
    for (int part = 0; part < 2; part++) {
        vec own[MAX_PLANES];
        if (planes == 1) own[0] = -4 * precision * x[part];
        else if (planes == 3) demap_parts(x[part], precision, 0, 3, own);
        else demap_parts(x[part], precision, 0, 4, own);
        for (int q = 0; q < planes; q++) llr[2 * q + part] = own[q];
    }
}

#endif

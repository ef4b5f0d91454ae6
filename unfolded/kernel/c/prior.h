/* What a decoder's LLRs say about the symbols. The reference is adaptive/belief.py. */
#ifndef UNFOLDED_PRIOR_H
#define UNFOLDED_PRIOR_H

#include <stddef.h>

#include "algebra.h"
#include "group.h"
#include "lanes.h"
#include "simd.h"
#include "state.h"
#include "unfolded.h"

#define PRIOR_LIMIT 16.0f
#define LEAST_UNCERTAINTY 1e-4f

/* Loads a row of LLRs into each of `lanes` lanes, and finds each part's mean and variance. The
 * orders are those of lane `lane`, or each lane's own if that is negative. Fails on a NaN. */
static int load_priors(const state *s, const float *from, ptrdiff_t stride, int lanes, int lane)
{
    const int width = s->model.planes;
    vec *prior = ROOM(prior);
    mask failed = {0};
    load_rows(prior, from, stride, lanes, 2 * width * s->users);
    for (int i = 0; i < 2 * s->users; i++) {
        const int u = i / 2;
        const vec planes =
            lane < 0 ? entry(s, s->c.planes, u) : splat(s->c.planes[u * s->step + lane]);
        vec mean = splat(0), variance = splat(0), half = splat(1);
        for (int q = width - 1; q >= 0; q--) { /* From the innermost fold of the Gray labels. */
            const mask carried = planes > (float)q;
            const vec llr = prior[2 * (u * width + q) + i % 2];
            failed |= llr != llr;
            const vec odds = exponential(clip(llr, splat(PRIOR_LIMIT))), p_zero = 1 / (1 + odds);
            const vec distance = half - mean, reach = 2 * p_zero * distance;
            mean = blend(carried, (1 - odds) * p_zero * distance, mean);
            variance = blend(carried, add_product(variance, odds * reach, reach), variance);
            half = blend(carried, half + half, half);
        }
        ROOM(mean)[i] = mean;
        ROOM(spread)[i] = variance;
    }
    return !any(failed);
}

/* Each user's `uncertainty`: the variance that priors leave, over Es, averaged over a channel. The
 * channels from `first` on lie in `lanes` lanes. Fails on a NaN. */
static int average_priors(const state *s, const unfolded_batch *b, size_t first, int lanes)
{
    const ptrdiff_t row = 2 * s->model.planes * s->users, vectors = (ptrdiff_t)b->vectors;
    const float *priors = b->priors + (ptrdiff_t)first * vectors * row;
    const vec *spread = ROOM(spread);
    float *uncertainty = s->c.uncertainty;
    EACH_VECTOR (i) AT(uncertainty + i) = splat(0);
    if (is_own(s) && 2 * lanes > LANES) {
        for (ptrdiff_t v = 0; v < vectors; v++) {
            if (!load_priors(s, priors + v * row, vectors * row, lanes, -1)) return 0;
            for (int u = 0; u < s->users; u++)
                AT(uncertainty + u * LANES) += spread[2 * u] + spread[2 * u + 1];
        }
    } else {
        for (int l = 0; l < lanes; l++)
            for (ptrdiff_t v = 0; v < vectors; v += LANES) {
                const int count = (int)(vectors - v < LANES ? vectors - v : LANES);
                if (!load_priors(s, priors + (l * vectors + v) * row, row, count, l)) return 0;
                for (int u = 0; u < s->users; u++)
                    for (int n = 0; n < count; n++)
                        uncertainty[u * s->step + l] += spread[2 * u][n] + spread[2 * u + 1][n];
            }
    }
    EACH_VECTOR (i) {
        const vec mean = AT(uncertainty + i) / ((float)vectors * energy_of(AT(s->c.edge + i)));
        AT(uncertainty + i) = least(most(mean, splat(LEAST_UNCERTAINTY)), splat(1));
    }
    return 1;
}

/* The precision that the prior adds to each part. It also zeroes an idle user's mean. */
static void measure_certainty(const state *s)
{
    for (int u = 0; u < s->users; u++) {
        const vec edge = entry(s, s->c.edge, u), half = (edge + 1) * (edge + 3) / 3;
        for (int i = 2 * u; i < 2 * u + 2; i++) {
            const vec variance = ROOM(spread)[i];
            ROOM(certainty)[i] = most(half - variance, splat(0)) / (half * (variance + 1e-6f));
            ROOM(mean)[i] *= activity(s, u);
        }
    }
}

/* The weight of the prior's mean beside part i of a layer's t. `trust` is exp(trust) v. */
INLINE vec pull_of(const state *s, vec trust, int i)
{
    return 1 - 1 / add_product(splat(1), trust, ROOM(certainty)[i]);
}

#endif

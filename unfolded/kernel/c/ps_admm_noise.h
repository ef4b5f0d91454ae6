/* What a PS-ADMM table takes from the noise, for an N0 in each lane. N0 is that of an H at unit
 * power. The references are by_snr.py and demapper.py in unfolded/models/ps_admm/. */
#ifndef UNFOLDED_PS_ADMM_NOISE_H
#define UNFOLDED_PS_ADMM_NOISE_H

#include <math.h>
#include <stddef.h>

#include "layout.h"
#include "simd.h"
#include "state.h"

/* A member of `ps_admm_readout` or of `ps_admm_point`, as an index. */
#define READOUT(member) (offsetof(ps_admm_readout, member) / sizeof(float))
#define POINT(member) (offsetof(ps_admm_point, member) / sizeof(float))

enum { POINT_FLOATS = sizeof(ps_admm_point) / sizeof(float) };

typedef struct {
    vec rho_factor, alpha_share, readout[READOUT_FLOATS];
} noise_factors;

/* The demapper of a table without the section by_snr. */
static void mix_readouts(const state *s, vec n0, vec *readout)
{
    const ps_admm_table *table = (const ps_admm_table *)s->values;
    const float *noisy = (const float *)&table->noisy, *quiet = (const float *)&table->quiet;
    vec ratio = table->quiet_below / most(n0 / (float)s->antennas, splat(1e-6f));
    ratio = least(most(ratio, splat(1e-3f)), splat(1e3f));
    for (int i = 0; i < 3; i++) ratio *= ratio;
    const vec quietness = 1 - 1 / (1 + ratio);
    for (int i = 0; i < READOUT_FLOATS; i++)
        readout[i] = noisy[i] + quietness * (quiet[i] - noisy[i]);
    const vec growth = logarithm(splat(table->quiet.rho_scale / table->noisy.rho_scale));
    readout[READOUT(rho_scale)] = table->noisy.rho_scale * exponential(quietness * growth);
}

/* The members of a `ps_admm_point` at -log N0. Beyond the section's ends, the nearest one holds. */
static void interpolate(const state *s, vec quietness, vec *point)
{
    const float *first = (const float *)s->points;
    for (int i = 0; i < POINT_FLOATS; i++) point[i] = splat(first[i]);
    for (int above = 1; above < s->point_count; above++) {
        const float *low = first + (above - 1) * POINT_FLOATS, *high = low + POINT_FLOATS;
        const float from = low[POINT(quietness)], to = high[POINT(quietness)];
        mask here = quietness > from;
        if (above + 1 < s->point_count) here &= ~(quietness > to);
        if (!any(here)) continue;
        const vec share = least((quietness - from) / (to - from), splat(1));
        for (int i = 0; i < POINT_FLOATS; i++)
            point[i] = blend(here, low[i] * (1 - share) + high[i] * share, point[i]);
    }
}

/* The factors at N0. Zero means that N0 is not known. */
static void factors_at(const state *s, vec n0, noise_factors *f)
{
    const mask known = s->point_count ? n0 > 0 : (mask){0};
    *f = (noise_factors){.rho_factor = splat(1), .alpha_share = splat(1)};
    if (any(~known)) mix_readouts(s, n0, f->readout);
    if (!any(known)) return;
    vec point[POINT_FLOATS];
    interpolate(s, -logarithm(most(n0, splat(1e-30f))), point);
    f->rho_factor = blend(known, exponential(point[POINT(log_rho_factor)]), splat(1));
    f->alpha_share = blend(known, least(point[POINT(alpha_share)], splat(1)), splat(1));
    for (size_t i = 0; i < READOUT_FLOATS; i++) {
        const vec stored = point[POINT(readout) + i];
        f->readout[i] =
            blend(known, i < READOUT(rho_scale) ? stored : exponential(stored), f->readout[i]);
    }
}

/* What the LLRs' variance is raised to if a vector's decisions have failed. It is positive only
 * above the SNRs of the table's training. */
INLINE vec variance_of_failures(const state *s, vec n0)
{
    const int stored = (size_t)s->table_size > offsetof(ps_admm_table, check_below) / sizeof(float);
    const float below = stored ? ((const ps_admm_table *)s->values)->check_below : 0;
    return 1 - n0 / ((float)s->antennas * (below > 0 ? below : 1e-3f));
}

/* From 0 to 1: how surely the noise alone cannot explain the `residual` |r - H slice(x)|^2. */
INLINE vec implausibility(const state *s, vec residual, vec n0)
{
    const float antennas = (float)s->antennas;
    const vec plausible = most(n0, splat(1e-4f)) * (antennas + 3 * sqrtf(antennas));
    return least(most(residual / plausible - 1, splat(0)), splat(1));
}

/* The mean energy of symbols on the odd integers. */
INLINE float symbol_energy(const state *s)
{
    return (float)(2 * ((1 << 2 * s->model.planes) - 1) / 3);
}

#endif

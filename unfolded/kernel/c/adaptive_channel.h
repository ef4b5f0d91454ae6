/* Adaptive PS-ADMM, once for each channel, in a wide or an own state. The references are channel.py
 * and linear.py in unfolded/adaptive. */
#ifndef UNFOLDED_ADAPTIVE_CHANNEL_H
#define UNFOLDED_ADAPTIVE_CHANNEL_H

#include <stddef.h>

#include "algebra.h"
#include "directions.h"
#include "lanes.h"
#include "layout.h"
#include "simd.h"
#include "small.h"
#include "state.h"

#define LEAST_SHIFT 1e-6f
#define MOST_SHIFT 1e3f
#define SAFE_TRACE 6e5f    /* Of an inverse. Below it, `fine_floor` lets MMSE's least shift sink, */
#define MOST_SINKING 0.01f /* and at most by this factor. */
#define WELL_CONDITIONED 200.0f /* The largest entry of an inverse, at unit column power. */
#define IDLE_POWER 1e-16f       /* As a share of the strongest user's. */

/* A member of `adaptive_layer`, from a vector for each of its floats. */
#define OF_LAYER(values, member) ((values) + offsetof(adaptive_layer, member) / sizeof(float))
enum { LAYER_FLOATS = sizeof(adaptive_layer) / sizeof(float) };

/* Where a layer's values lie, as an `adaptive_layer`. */
INLINE const float *layer_record(const state *s, int layer)
{
    return s->values + s->table_size + layer * s->layer_size;
}

/* Writes each of a layer's values to all lanes of `values`. Layout 1 has no `trust`. */
INLINE void splat_layer(const state *s, vec *values, int layer)
{
    const float *record = layer_record(s, layer);
    UNROLLED for (int i = 0; i < LAYER_FLOATS - 1; i++) values[i] = splat(record[i]);
    *OF_LAYER(values, trust) = splat(s->layer_size == LAYER_FLOATS ? record[LAYER_FLOATS - 1] : 0);
}

/* `sum` plus each of a user's traits times its weight. */
INLINE vec trend(vec sum, const vec *weights, const vec *traits)
{
    UNROLLED for (int n = 0; n < TRAITS; n++) sum = add_product(sum, weights[n], traits[n]);
    return sum;
}

/* A layer's coefficients go `apart` floats apart. The gain holds the factor that s has in p. */
INLINE void form_coefficients(float *to, ptrdiff_t apart, const vec *values, const vec *traits,
                              vec confidence, vec blur)
{
    const vec reflection =
        trend(*OF_LAYER(values, reflection), OF_LAYER(values, reflection_trend), traits);
    const vec memory = trend(*OF_LAYER(values, memory), OF_LAYER(values, memory_trend), traits);
    const vec tilt = fine_exp2(
        clip(trend(splat(0), OF_LAYER(values, sharpness_trend), traits), splat(80)) * LOG2_E);
    AT(to + STEP * apart) = trend(*OF_LAYER(values, step), OF_LAYER(values, step_trend), traits);
    AT(to + SLOPE * apart) = add_product(splat(1), *OF_LAYER(values, sharpness) * confidence, tilt);
    AT(to + REFLECTION * apart) = reflection;
    AT(to + MEMORY * apart) = memory;
    AT(to + GAIN * apart) =
        sub_product(splat(1), *OF_LAYER(values, shrink), blur) * (1 + reflection - memory);
}

/* Those of the users in the vector at `i`. */
INLINE void coefficients_at(const state *s, float *to, ptrdiff_t apart, const vec *values,
                            ptrdiff_t i)
{
    const channel *c = &s->c;
    const vec traits[] = {AT(c->traits[0] + i), AT(c->traits[1] + i), AT(c->traits[2] + i)};
    form_coefficients(to, apart, values, traits, AT(c->confidence + i), AT(c->blur + i));
}

/* Finds the idle users, and raises N0 to its floor. Returns the geometric mean of the others' G_uu.
 */
static vec weigh_users(const state *s)
{
    const channel *c = &s->c;
    vec strongest = splat(0), logs = splat(0), count = splat(0);
    copy_diagonal(s, c->powers, s->gram);
    for (int u = 0; u < s->users; u++) strongest = most(entry(s, c->powers, u), strongest);
    EACH_VECTOR (i) {
        const mask active = AT(c->powers + i) > IDLE_POWER * strongest;
        AT(c->powers + i) = blend(active, AT(c->powers + i), splat(1));
        AT(c->weights + i) = blend(active, 1 / root(AT(c->powers + i)), splat(0));
        logs += logarithm(AT(c->powers + i));
        count += blend(active, splat(1), splat(0));
    }
    if (!is_own(s)) {
        logs = splat(total(logs));
        count = splat(total(count));
    }
    const vec mean = exponential(logs / (AT(c->count) = most(count, splat(1))));
    AT(c->n0) = most(AT(c->n0), mean * (LEAST_SHIFT / s->table.rho));
    return mean;
}

/* to += L x, for a real matrix L. */
static void add_leaks(const state *s, float *to, const float *leaks, const float *x)
{
    for (int v = 0; v < s->users; v++) {
        const vec own = entry(s, x, v);
        EACH_VECTOR (i) AT(to + i) = add_product(AT(to + i), AT(COLUMN(leaks, v) + i), own);
    }
}

/* The variance of t while no other user is in doubt. */
static void form_least_variance(const state *s)
{
    const channel *c = &s->c;
    const adaptive_table *t = &s->table;
    float *assumed = s->work, *unknown = s->work + s->im;
    float *interference = COLUMN(s->work, 1), *leaked = interference + s->im;
    EACH_VECTOR (i) {
        AT(assumed + i) = AT(c->n0) * AT(c->weights + i) * AT(c->weights + i) / AT(s->shifts + i);
        AT(unknown + i) = AT(c->blur + i) * energy_of(AT(c->edge + i)) * AT(c->uncertainty + i);
        AT(interference + i) = AT(leaked + i) = splat(0);
    }
    add_leaks(s, interference, c->leaks, assumed);
    add_leaks(s, leaked, c->leaks, unknown);
    EACH_VECTOR (i) {
        const vec variance = AT(c->variance + i);
        const vec noise =
            most(variance - AT(interference + i), AT(s->shifts + i) * AT(assumed + i));
        AT(c->least_variance + i) = t->own_noise * noise + t->prior_leak * AT(leaked + i) +
                                    t->own_leak * most(variance - noise, splat(0));
    }
}

/* Reads `gram`, `n0`, `powers` and `uncertainty`. Writes the layers' `filter`, `coupling`, `leaks`,
 * variances, `traits`, `coefficients` and `dither`. `mean` is the geometric mean of the G_uu. */
static void factorize_layers(const state *s, vec mean)
{
    const channel *c = &s->c;
    const adaptive_table *t = &s->table;
    const vec n0 = AT(c->n0);
    float *unbias = s->work;
    EACH_VECTOR (i) {
        const vec reciprocal = 1 / AT(c->powers + i), energy = energy_of(AT(c->edge + i));
        const vec n = least(n0 * reciprocal, splat(1e12f));
        const vec tilt = exponential(t->balance * logarithm(mean * reciprocal));
        vec shift = least(t->rho * n0 / mean * tilt, splat(MOST_SHIFT));
        shift /= 1 + shift * t->ease * energy * (n * n / (n * n * n + 1));
        if (s->has_priors)
            shift += exponential(clip(splat(t->heed), splat(20))) * n / energy *
                     (1 / AT(c->uncertainty + i) - 1);
        AT(s->shifts + i) = least(most(shift, splat(LEAST_SHIFT)), splat(MOST_SHIFT));
    }
    invert_any(s, c->filter, c->weights, s->shifts);
    if (s->model.branches > 1) form_dither(s, c->filter);

    copy_diagonal(s, c->variance, c->filter);
    EACH_VECTOR (i) {
        const vec weight = AT(c->weights + i), diagonal = AT(c->variance + i);
        const vec mu = most(1 - AT(s->shifts + i) * diagonal, splat(1e-6f));
        AT(unbias + i) = weight / mu;
        const vec variance = least(n0 * diagonal * weight * AT(unbias + i), splat(1e18f));
        AT(c->variance + i) = variance;
        AT(c->confidence + i) = blend(weight > 0, 1 / root(variance), splat(0));
        AT(c->traits[0] + i) = 0.8f - mu;
        AT(c->traits[1] + i) = 0.5f - least(mu / diagonal, splat(1));
        AT(c->traits[2] + i) = 1 - 4 / (variance * variance + 4);
        AT(c->blur + i) = variance / (variance + energy_of(AT(c->edge + i)));
    }
    for (int v = 0; v < s->users; v++) {
        float *filter = COLUMN(c->filter, v), *coupling = COLUMN(c->coupling, v);
        const vec weight = entry(s, c->weights, v);
        const vec leak = -entry(s, s->shifts, v) * entry(s, c->powers, v) * weight;
        EACH_VECTOR (i) {
            const vec a = AT(filter + i) * AT(unbias + i),
                      b = AT(filter + s->im + i) * AT(unbias + i);
            const vec x = AT(coupling + i) = a * leak, y = AT(coupling + s->im + i) = b * leak;
            AT(filter + i) = a * weight;
            AT(filter + s->im + i) = b * weight;
            AT(COLUMN(c->leaks, v) + i) = least(add_product(x * x, y, y), splat(1e18f));
        }
        put(s, coupling, v, splat(1));
        put(s, COLUMN(c->leaks, v), v, splat(0));
    }
    form_least_variance(s);
    for (int k = 0; k < s->model.layers && !s->values_stride && !s->lazy; k++) {
        vec values[LAYER_FLOATS];
        splat_layer(s, values, k);
        EACH_VECTOR (i)
            coefficients_at(s, c->coefficients + k * COEFFICIENTS * s->im + i, s->im, values, i);
    }
}

/* diag(W G) at unit column power. Where a shift is large, this keeps digits that 1 - shift W_uu
 * loses. */
static void measure_gains(const state *s, float *gains)
{
    const channel *c = &s->c;
    EACH_VECTOR (i) AT(gains + i) = splat(0);
    for (int v = 0; v < s->users; v++) {
        const float *w = COLUMN(c->inverse, v), *g = COLUMN(s->gram, v);
        const vec weight = entry(s, c->weights, v);
        EACH_VECTOR (i) {
            const vec sum =
                add_product(AT(w + i) * AT(g + i), AT(w + s->im + i), AT(g + s->im + i));
            AT(gains + i) = add_product(AT(gains + i), sum, weight * AT(c->weights + i));
        }
    }
}

/* Writes MMSE's `shifts`, none below `lowest`, and its `inverse` at unit column power. Returns
 * where an active user's shift was raised to `lowest`. */
static mask invert_linear(const state *s, vec lowest)
{
    const channel *c = &s->c;
    mask raised = {0};
    EACH_VECTOR (i) {
        const vec exact = AT(c->alone + i) / energy_of(AT(c->edge + i));
        const vec floored = most(exact, lowest);
        AT(s->shifts + i) = s->has_priors ? floored / AT(c->uncertainty + i) : floored;
        raised |= (exact < lowest) & (AT(c->weights + i) > 0);
    }
    invert_any(s, c->inverse, c->weights, s->shifts);
    return raised;
}

/* The least shift that each channel can bear, from its `inverse`. Overwrites `typical`. */
static vec fine_floor(const state *s)
{
    const channel *c = &s->c;
    vec trace = splat(0);
    copy_diagonal(s, c->typical, c->inverse);
    for (int u = 0; u < s->users; u++)
        trace += blend(entry(s, c->weights, u) > 0, entry(s, c->typical, u), splat(0));
    const vec ratio = least(trace / SAFE_TRACE, splat(1));
    return LEAST_SHIFT * most(ratio * ratio, splat(MOST_SINKING));
}

/* Reads the same. Writes MMSE's `inverse`, `unbias`, `typical`, `alone`, `load`, `flat` and
 * `ill_conditioned`, and with priors its `leaks`. */
static void factorize_linear(const state *s)
{
    const channel *c = &s->c;
    const vec n0 = AT(c->n0);
    float *gains = s->work;
    EACH_VECTOR (i) AT(c->alone + i) = least(n0 / AT(c->powers + i), splat(1e8f));
    const mask raised = invert_linear(s, splat(LEAST_SHIFT));
    if (s->table.fine_floor != 0 && any(raised)) invert_linear(s, fine_floor(s));
    mask weak = {0};
    EACH_VECTOR (i) weak |= AT(s->shifts + i) > 8;
    if (any(weak)) measure_gains(s, gains);
    copy_diagonal(s, c->typical, c->inverse);
    vec largest = splat(0);
    for (int u = 0; u < s->users; u++)
        largest =
            most(blend(entry(s, c->weights, u) > 0, entry(s, c->typical, u), largest), largest);
    AT(c->ill_conditioned) = largest - WELL_CONDITIONED;
    EACH_VECTOR (i) {
        const mask active = AT(c->weights + i) > 0;
        const vec shift = AT(s->shifts + i), unresolved = shift * AT(c->typical + i);
        const vec mu = any(weak) ? blend(shift > 8, AT(gains + i), 1 - unresolved) : 1 - unresolved;
        const vec unbias = AT(c->unbias + i) = blend(active, 1 / most(mu, splat(1e-12f)), splat(0));
        const vec assumed = energy_of(AT(c->edge + i)) * AT(c->uncertainty + i);
        const vec typical = assumed * unresolved * unbias;
        AT(c->typical + i) =
            most(least(most(typical, AT(c->alone + i)), splat(1e18f)), splat(1e-6f));
        AT(c->load + i) = blend(active, shift * AT(c->powers + i) / n0, splat(0));
        AT(c->flat + i) = AT(c->load + i) * AT(c->uncertainty + i);
    }
    for (int v = 0; v < s->users; v++) {
        float *w = COLUMN(c->inverse, v), *leaks = COLUMN(c->leaks, v) + s->im;
        const vec weight = entry(s, c->weights, v), loading = entry(s, c->load, v) * n0;
        EACH_VECTOR (i) {
            const vec scale = weight * AT(c->weights + i), leak = loading * AT(c->unbias + i);
            const vec a = AT(w + i) *= scale, b = AT(w + s->im + i) *= scale;
            if (s->has_priors)
                AT(leaks + i) = least(a * leak * (a * leak) + b * leak * (b * leak), splat(1e18f));
        }
        put(s, leaks, v, splat(0));
    }
}

/* The exponential of a weighted sum of features, which is limited first. */
INLINE vec guard_factor(vec sum) { return quick_exp2(clip(sum, splat(10)) * LOG2_E); }

/* Each of the guard's outputs, from the features that all vectors of a channel share. */
static void sum_steady_features(const state *s)
{
    const channel *c = &s->c;
    const guard_table *t = &s->guard;
    const guard_weights *outputs[] = {&t->mmse, &t->rescue, &t->list, &t->soften, &s->table.veto};
    vec unknown = splat(0);
    for (int u = 0; s->has_priors && u < s->users; u++)
        unknown += blend(entry(s, c->weights, u) > 0, entry(s, c->uncertainty, u) - 1, splat(0));
    const vec size = quick_log(AT(c->count)), mean_unknown = unknown / AT(c->count);
    EACH_VECTOR (i) {
        const vec typical = AT(c->typical + i), energy = energy_of(AT(c->edge + i));
        const vec noise = clip(quick_log(typical), splat(4)), order = quick_log(energy);
        const vec loss = least(most(quick_log(typical / AT(c->alone + i)), splat(0)), splat(8));
        const vec blur = typical / (typical + energy), known = 1 - AT(c->uncertainty + i);
        UNROLLED for (int o = 0; o < GUARD_OUTPUTS; o++) {
            if (o == VETO && !s->paths) continue;
            const guard_weights *w = outputs[o];
            const vec sum = w->base + w->size * size + w->unknown * mean_unknown +
                            w->noise * noise + w->loss * loss + w->blur * blur + w->order * order +
                            w->known * known;
            AT(c->steady[o] + i) = guard_factor(sum);
        }
    }
}

/* From `gram`, and the channel's `n0`, `edge` and `uncertainty`. */
static void adaptive_factorize(const state *s)
{
    const vec mean = weigh_users(s);
    if (s->layered) factorize_layers(s, mean);
    if (s->linear) factorize_linear(s);
    if (s->mixed) sum_steady_features(s);
    if (s->paths) order_search(s);
}

#endif

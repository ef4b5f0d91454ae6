/* From what the layers, MMSE and the list say of a user to its LLRs and its estimate. The
 * references are guard.py and output.py in unfolded/adaptive. */
#ifndef UNFOLDED_GUARD_H
#define UNFOLDED_GUARD_H

#include <math.h>
#include <stddef.h>

#include "adaptive_channel.h"
#include "candidates.h"
#include "demap.h"
#include "group.h"
#include "lanes.h"
#include "prior.h"
#include "simd.h"
#include "state.h"

#define LIST_SCALE 8.0f
#define LEAST_PROBABILITY 1e-16f
#define LEAST_WEIGHT 1e-12f
#define MOST_WEIGHT 1e12f
#define UNHEARD 1e4f
#define DEEPEST 1e3f
#define VETO_DAMPING 32.0f

/* The features that the users of a vector share, summed for each output, and the list's least cost.
 */
typedef struct {
    vec logits[GUARD_OUTPUTS], least_cost;
} verdict;

/* Each bit's weight for 0 and for 1. */
typedef struct {
    vec of[2][MAX_PLANES], total;
} bit_odds;

/* A part's prior: its LLRs times log2 e, and each bit's probability of 0 and of 1. */
typedef struct {
    vec logs[MAX_PLANES], of[2][MAX_PLANES];
} part_prior;

/* The odds of four levels without a prior, by two exponentials. With e = exp(-4 precision |x|),
 * the levels beyond zero are e and e^3 times as likely as their mirror images. */
INLINE bit_odds four_level_odds(vec x, vec precision)
{
    precision *= -4 * LOG2_E;
    const vec size = magnitude(x), e = quick_exp2(most(precision * size, splat(-60)));
    const vec weaker = quick_exp2(most(precision * magnitude(size - 2), splat(-60)));
    const vec inner = blend(size > 2, weaker, splat(1)), outer = blend(size > 2, splat(1), weaker);
    const vec bounded = most(e, splat(1.0f / 65536)), square = bounded * bounded; /* No denormals */
    const vec same = inner + outer, opposite = e * add_product(inner, outer, square);
    bit_odds sums = {.total = same + opposite};
    sums.of[0][0] = blend(x < 0, opposite, same);
    sums.of[1][0] = blend(x < 0, same, opposite);
    sums.of[0][1] = add_product(inner, inner, e);
    sums.of[1][1] = outer * add_product(splat(1), e, square);
    return sums;
}

/* The odds of the parts x of symbols with 2^planes levels, each bit without its own prior. */
INLINE bit_odds odds_of(vec x, vec precision, const part_prior *prior, int planes)
{
    if (planes == 2 && !prior) return four_level_odds(x, precision);
    const int levels = 1 << planes;
    vec logits[1 << MAX_PLANES], top = splat(-INFINITY);
    precision *= LOG2_E, x *= precision + precision;
    UNROLLED_32 for (int i = 0; i < levels; i++) {
        const float level = (float)(levels - 1 - 2 * i);
        logits[i] = add_product(precision * -(level * level), splat(level), x);
        UNROLLED for (int q = 0; q < planes; q++)
            if (prior && label_of(i, q, planes)) logits[i] += prior->logs[q];
        top = i ? most(logits[i], top) : logits[i];
    }
    bit_odds sums;
    UNROLLED for (int q = 0; q < planes; q++) sums.of[0][q] = sums.of[1][q] = splat(-0.0f);
    UNROLLED_32 for (int i = 0; i < levels; i++) {
        const vec weight = quick_exp2(most(logits[i] - top, splat(-86)));
        UNROLLED for (int q = 0; q < planes; q++) sums.of[label_of(i, q, planes)][q] += weight;
    }
    sums.total = prior ? splat(1) : sums.of[0][0] + sums.of[1][0];
    if (!prior) return sums;
    UNROLLED for (int q = 0; q < planes; q++) {
        const vec zero = sums.of[0][q] * prior->of[1][q], one = sums.of[1][q] * prior->of[0][q];
        const vec scale = 1 / (zero + one);
        sums.of[0][q] = zero * scale;
        sums.of[1][q] = one * scale;
    }
    return sums;
}

/* The max-log LLR of a part's bit q, from the list's `minima`. */
INLINE vec list_llr(const state *s, const verdict *v, int part, int q)
{
    const vec *minima = minima_of(s, part) + 2 * q;
    return least(minima[0] - v->least_cost, splat(UNHEARD)) -
           least(minima[1] - v->least_cost, splat(UNHEARD));
}

/* Each user's weights of MMSE and of the list, beside 1 for the layers. The
 * variances of the layers and of MMSE become precisions. */
static void consult_guard(const state *s, const verdict *v)
{
    vec factors[VETO]; /* All outputs before the veto */
    UNROLLED for (int o = 0; o < VETO; o++) factors[o] = guard_factor(v->logits[o]);
    factors[LIST_WEIGHT] *= s->listed ? LIST_SCALE : 0;
    factors[MMSE_WEIGHT] *= s->table.guarded;
    factors[RESCUE] *= s->table.guarded;
    for (int u = 0; u < s->users; u++) {
        vec *outputs = ROOM(outputs) + GUARD_OUTPUTS * u, found[VETO];
        UNROLLED for (int o = 0; o < VETO; o++)
            found[o] = factors[o] * entry(s, s->c.steady[o], u);
        const vec mmse = add_product(found[MMSE_WEIGHT], found[RESCUE], 1 + found[LIST_WEIGHT]);
        outputs[MMSE_WEIGHT] = least(mmse, splat(MOST_WEIGHT));
        outputs[LIST_WEIGHT] = found[LIST_WEIGHT];
        ROOM(linear_variance)[u] = 1 / ROOM(linear_variance)[u];
        if (!s->layered) continue;
        const vec softened = ROOM(variance)[u] * found[SOFTEN];
        ROOM(variance)[u] = 1 / most(least(softened, splat(1e30f)), splat(1e-6f));
    }
}

/* Where the LLRs of part i start, in an array like `llrs`. Its planes are two apart. */
INLINE ptrdiff_t bits_of(const state *s, int i)
{
    return (ptrdiff_t)(i >> 1) * 2 * s->model.planes + (i & 1);
}

/* That of part i, from `prior`. */
INLINE part_prior prior_of(const state *s, int i, int planes)
{
    part_prior prior;
    UNROLLED for (int q = 0; q < planes; q++) {
        prior.logs[q] = clip(ROOM(prior)[bits_of(s, i) + 2 * q], splat(PRIOR_LIMIT)) * LOG2_E;
        const vec ratio = quick_exp2(prior.logs[q]);
        prior.of[0][q] = 1 / (1 + ratio);
        prior.of[1][q] = ratio * prior.of[0][q];
    }
    return prior;
}

/* P(1)/P(0) for each bit of part i, from all sources. `ratios` holds the list's on entry. */
INLINE void mix_part(const state *s, int i, vec *ratios, int planes, int has_priors, int listed)
{
    const vec *outputs = ROOM(outputs) + GUARD_OUTPUTS * (i >> 1);
    part_prior prior;
    if (has_priors) prior = prior_of(s, i, planes);
    const bit_odds layers =
        odds_of(ROOM(t)[i], ROOM(variance)[i >> 1], has_priors ? &prior : 0, planes);
    const bit_odds linear =
        odds_of(ROOM(linear_t)[i], ROOM(linear_variance)[i >> 1], has_priors ? &prior : 0, planes);
    /* All probabilities are multiplied by both totals, which spares two divisions. */
    const vec weight = outputs[MMSE_WEIGHT] * layers.total, unit = layers.total * linear.total;
    const vec floor = add_product(unit, weight, linear.total) * LEAST_PROBABILITY;
    UNROLLED for (int q = 0; q < planes; q++) {
        vec zero =
            add_product(add_product(floor, layers.of[0][q], linear.total), linear.of[0][q], weight);
        vec one =
            add_product(add_product(floor, layers.of[1][q], linear.total), linear.of[1][q], weight);
        if (listed) {
            vec mass = outputs[LIST_WEIGHT] * unit / (1 + ratios[q]);
            if (has_priors) mass *= 4 * prior.of[0][q] * prior.of[1][q];
            zero += mass;
            one = add_product(one, mass, ratios[q]);
        }
        ratios[q] = one / zero;
    }
}

/* As `mix_part`, from MMSE and the list alone. */
INLINE void mix_without_layers(const state *s, int i, vec *ratios, int planes, int has_priors)
{
    const vec *outputs = ROOM(outputs) + GUARD_OUTPUTS * (i >> 1);
    part_prior prior;
    if (has_priors) prior = prior_of(s, i, planes);
    const bit_odds linear =
        odds_of(ROOM(linear_t)[i], ROOM(linear_variance)[i >> 1], has_priors ? &prior : 0, planes);
    /* The weights are relative to MMSE's, and all probabilities are multiplied by its total. */
    const vec weight = outputs[LIST_WEIGHT] * linear.total / outputs[MMSE_WEIGHT];
    const vec floor = linear.total * LEAST_PROBABILITY;
    UNROLLED for (int q = 0; q < planes; q++) {
        vec mass = most(weight, splat(LEAST_WEIGHT)) / (1 + ratios[q]);
        if (has_priors) mass *= 4 * prior.of[0][q] * prior.of[1][q];
        const vec one = add_product(floor + linear.of[1][q], mass, ratios[q]);
        ratios[q] = one / (floor + linear.of[0][q] + mass);
    }
}

/* Sets the entries of `llrs` for part i, in the lanes where its user has so many planes. */
INLINE void deliver_bits(const state *s, int i, const vec *found, int planes)
{
    vec *to = ROOM(llrs) + bits_of(s, i);
    const int everywhere = s->orders[i >> 1] == 1 << planes;
    const mask here = everywhere ? (mask){0} : entry(s, s->c.planes, i >> 1) == (float)planes;
    UNROLLED for (int q = 0; q < planes; q++)
        to[2 * q] = everywhere ? found[q] : blend(here, found[q], to[2 * q]);
}

/* P(1)/P(0) for the users that have so many planes in some lane. */
INLINE void mix_users(const state *s, const verdict *v, int planes, int has_priors)
{
    for (int i = 0; i < 2 * s->users; i++) {
        vec ratios[MAX_PLANES];
        if (!(s->orders[i >> 1] >> planes & 1)) continue;
        if (!s->mixed) {
            part_prior prior;
            if (has_priors) prior = prior_of(s, i, planes);
            const bit_odds own = odds_of(ROOM(linear_t)[i], 1 / ROOM(linear_variance)[i >> 1],
                                         has_priors ? &prior : 0, planes);
            UNROLLED for (int q = 0; q < planes; q++) ratios[q] = own.of[1][q] / own.of[0][q];
        } else if (s->listed) {
            UNROLLED for (int q = 0; q < planes; q++)
                ratios[q] = quick_exp2(
                    clip(list_llr(s, v, i, q) * (s->guard.list_temper * LOG2_E), splat(53.1508f)));
            if (s->layered) mix_part(s, i, ratios, planes, has_priors, 1);
            else mix_without_layers(s, i, ratios, planes, has_priors);
        } else {
            mix_part(s, i, ratios, planes, has_priors, 0);
        }
        deliver_bits(s, i, ratios, planes);
    }
}

/* A function for each order keeps the levels in registers. */
#define MIX_USERS(planes)                                            \
    static void mix_users_##planes(const state *s, const verdict *v) \
    {                                                                \
        if (s->has_priors) mix_users(s, v, planes, 1);               \
        else mix_users(s, v, planes, 0);                             \
    }
MIX_USERS(1)
MIX_USERS(2)
MIX_USERS(3)
MIX_USERS(4)
MIX_USERS(5)

/* Fills `llrs` with `value` where a user may lack bits, and returns the planes that occur. */
static unsigned prepare_llrs(const state *s, float value)
{
    const int width = 2 * s->model.planes;
    unsigned present = 0;
    for (int u = 0; u < s->users; u++) {
        present |= s->orders[u];
        if (s->orders[u] != 1 << s->model.planes)
            for (int b = 0; b < width; b++) ROOM(llrs)[u * width + b] = splat(value);
    }
    return present;
}

/* Shrinks or overturns each entry of `llrs` that the list's `minima` contradict. */
static void apply_veto(const state *s, const verdict *v)
{
    const vec of_vector = guard_factor(v->logits[VETO]);
    for (int u = 0; u < s->users; u++) {
        const vec veto = of_vector * entry(s, s->c.steady[VETO], u);
        for (int i = 2 * u; i < 2 * u + 2; i++) {
            const vec *minima = minima_of(s, i);
            vec *llr = ROOM(llrs) + bits_of(s, i);
            for (int q = 0; q < s->model.planes; q++, minima += 2, llr += 2) {
                const mask contradicted = *llr * (minima[0] - minima[1]) < 0;
                const vec size = magnitude(*llr);
                const vec left = most(size - veto, size * (-1 / VETO_DAMPING));
                *llr = blend(contradicted, blend(*llr < 0, -left, left), *llr);
            }
        }
    }
}

/* The LLRs of the guard's mixture, or of MMSE alone. */
static void read_mixture(const state *s, const verdict *v)
{
    static void (*const mixers[])(const state *, const verdict *) = {
        0, mix_users_1, mix_users_2, mix_users_3, mix_users_4, mix_users_5};
    if (s->mixed) consult_guard(s, v);
    for (unsigned left = prepare_llrs(s, 1); left; left &= left - 1)
        mixers[__builtin_ctz(left)](s, v);
    vec *llr = ROOM(llrs);
    for (int u = 0; u < s->users; u++) {
        const vec active = activity(s, u);
        for (int q = 0; q < s->model.planes; q++, llr += 2) {
            const vec real = quick_log(llr[0]), imag = quick_log(llr[1]);
            llr[0] = active * real;
            llr[1] = active * imag;
        }
    }
    if (s->paths && s->listed && s->table.vetoes != 0) apply_veto(s, v);
}

/* An LLR that nears the table's `llr_limit` without reaching it. */
INLINE vec softly_limited(const state *s, vec llr)
{
    return llr / (1 + magnitude(llr) / s->table.llr_limit);
}

/* The layers' LLRs for the vector in one lane, with its parts in the lanes. All have one order. */
static void read_lone_layers(const state *s, int lane)
{
    const int parts = 2 * s->users, planes = s->model.planes;
    for (int first = 0; first < parts; first += LANES) {
        const mask part = choose(lane_numbers() + first >= parts, 0, lane_numbers() + first);
        const vec t = gather(s->room.t, part * LANES + lane);
        const vec variance = gather(s->room.variance, (part >> 1) * LANES + lane);
        const mask active = gather(s->c.weights, part >> 1) > 0;
        vec llr[MAX_PLANES];
        demap(t, 1 / least(variance, splat(1e30f)), 0, planes, llr);
        for (int q = 0; q < planes; q++) {
            const vec own = blend(active, softly_limited(s, llr[q]), splat(0));
            for (int n = 0; n < LANES && first + n < parts; n++)
                set_lane(ROOM(llrs) + bits_of(s, first + n) + 2 * q, lane, splat(own[n]));
        }
    }
}

/* The LLRs of the layers alone, or of the list alone. */
static void read_one_source(const state *s, const group *g, const verdict *v)
{
    const int one_order = prepare_llrs(s, 0) == 1u << s->model.planes;
    if (s->layered && one_order && !s->has_priors && is_sparse(s, g)) {
        for (int lane = 0; lane < g->lanes; lane++) read_lone_layers(s, lane);
        return;
    }
    for (int i = 0; i < 2 * s->users; i++)
        for (unsigned left = s->orders[i >> 1]; left; left &= left - 1) {
            const int planes = __builtin_ctz(left);
            vec llr[MAX_PLANES], prior[MAX_PLANES];
            for (int q = 0; s->has_priors && q < planes; q++)
                prior[q] = clip(ROOM(prior)[bits_of(s, i) + 2 * q], splat(PRIOR_LIMIT));
            if (s->layered)
                demap(ROOM(t)[i], 1 / least(ROOM(variance)[i >> 1], splat(1e30f)),
                      s->has_priors ? prior : 0, planes, llr);
            for (int q = 0; q < planes; q++) {
                const vec own = s->layered ? softly_limited(s, llr[q]) : list_llr(s, v, i, q);
                llr[q] = blend(entry(s, s->c.weights, i >> 1) > 0, own, splat(0));
            }
            deliver_bits(s, i, llr, planes);
        }
}

/* Moves each estimate to where it is sliced to the level that the LLRs and the prior decide. */
static void settle_estimates(const state *s)
{
    const float widest = 1 - 1.0f / 1024;
    for (int i = 0; i < 2 * s->users; i++) {
        const vec planes = entry(s, s->c.planes, i >> 1), peak = entry(s, s->c.edge, i >> 1) + 1;
        vec level = splat(0), half = splat(1), x = ROOM(estimates)[i];
        for (int q = s->model.planes - 1; q >= 0; q--) {
            const ptrdiff_t bit = bits_of(s, i) + 2 * q;
            const mask carried = planes > (float)q,
                       one = (s->has_priors ? ROOM(llrs)[bit] + ROOM(prior)[bit]
                                            : ROOM(llrs)[bit]) > 0;
            level = blend(carried, blend(one, level - half, half - level), level);
            half = blend(carried, half + half, half);
        }
        if (s->layered && s->table.guarded != 0) {
            const vec weight = ROOM(outputs)[GUARD_OUTPUTS * (i >> 1) + MMSE_WEIGHT];
            x = ROOM(linear_t)[i] + (ROOM(t)[i] - ROOM(linear_t)[i]) / (1 + weight);
        }
        vec moved = blend(level > -peak, most(x, level - widest), x);
        moved = blend(level < peak, least(moved, level + widest), moved);
        if (!s->linear) moved = blend(ROOM(certainty)[i] > 0, moved, x);
        ROOM(estimates)[i] = blend(entry(s, s->c.weights, i >> 1) > 0, moved, splat(0));
    }
}

#endif

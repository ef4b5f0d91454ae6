/* The layers of adaptive PS-ADMM. The reference is unfolded/adaptive/iteration.py. */
#ifndef UNFOLDED_ADAPTIVE_LAYERS_H
#define UNFOLDED_ADAPTIVE_LAYERS_H

#include <stddef.h>
#include <stdint.h>

#include "adaptive_channel.h"
#include "algebra.h"
#include "group.h"
#include "lanes.h"
#include "prior.h"
#include "simd.h"
#include "state.h"

/* p after a layer whose t, with any dither and prior, is x. */
INLINE vec next_p(vec x, vec before, vec edge, const vec *c)
{
    const vec b = boundary(x, edge), level = b + clip(c[SLOPE] * (x - b), splat(1));
    const vec rest = sub_product(c[MEMORY] * before, c[REFLECTION], x);
    return clip(add_product(rest, c[GAIN], level), splat(SIGNAL_LIMIT));
}

/* One layer for `rows` users, without a prior or dither. If `last`, `to` gets t in place of p.
 * Coefficients that serve one vector alone are formed on the way, if `fresh`. */
INLINE void plain_rows(const state *s, vec *to, const vec *p, int layer, int first, int last,
                       int fresh, ptrdiff_t u, int rows, int own, int many)
{
    const channel *known = &s->c;
    const ptrdiff_t step = own ? LANES : 1;
    const float *coefficients = known->coefficients + layer * COEFFICIENTS * s->im;
    vec sums[2 * TILE], values[LAYER_FLOATS];
    UNROLLED for (int i = 0; i < 2 * rows; i++) sums[i] = ROOM(z)[2 * u + i];
    if (!first) subtract_rows(s, sums, known->coupling + u * step, p, s->users, rows, own, many);
    if (fresh) splat_layer(s, values, layer);
    UNROLLED for (int i = 0; i < rows; i++) {
        const ptrdiff_t at = (u + i) * step;
        vec c[COEFFICIENTS];
        if (fresh) coefficients_at(s, (float *)c, LANES, values, at);
        else
            UNROLLED for (int n = 0; n < COEFFICIENTS; n++)
                c[n] = number_at(coefficients + n * s->im + at, own);
        UNROLLED for (int part = 0; part < 2; part++) {
            const vec before = first ? splat(0) : p[2 * (u + i) + part];
            const vec t = add_product(before, c[STEP], sums[2 * i + part]);
            sums[2 * i + part] = last ? t : next_p(t, before, number_at(known->edge + at, own), c);
        }
    }
    UNROLLED for (int i = 0; i < 2 * rows; i++) to[2 * u + i] = sums[i];
}

/* `plain_rows` for all users: reads `z` and `p`, and writes `to`. */
INLINE void plain_layer(const state *s, vec *to, const vec *p, int layer, int first, int last)
{
    if (!s->lazy) EACH_TILE(plain_rows(s, to, p, layer, first, last, 0, u, rows, own, many));
    else if (s->users < MANY_USERS)
        TILES_OF(1, 0, plain_rows(s, to, p, layer, first, last, 1, u, rows, own, many));
    else TILES_OF(1, 1, plain_rows(s, to, p, layer, first, last, 1, u, rows, own, many));
}

/* Asks for the next lines of the `plan`, and moves it on. */
INLINE void fetch_ahead(const state *s)
{
    fetch_plan *plan = s->plan;
    UNROLLED for (int i = 0; i < 2; i++) {
        if (!plan) break;
        for (int line = 0; line < plan->lines[i]; line++) prefetch(plan->next[i], 64 * line);
        plan->next[i] = (const char *)((uintptr_t)plan->next[i] + 64u * (unsigned)plan->lines[i]);
    }
}

/* Reads `z`, and writes the last layer's `t`. It overwrites `p` and `next`. */
static void run_plain_layers(const state *s)
{
    const int last = s->model.layers - 1;
    vec *p = ROOM(p), *next = ROOM(next);
    plain_layer(s, p, 0, 0, 1, 0);
    for (int k = 1; k < last; k++) {
        fetch_ahead(s);
        plain_layer(s, next, p, k, 0, 0);
        vec *const spare = p;
        p = next;
        next = spare;
    }
    plain_layer(s, ROOM(t), p, last, 0, 1);
}

/* A layer's values in each lane. In training, where they differ, also its coefficients. */
static void load_layer(const state *s, const group *g, vec *values, int layer)
{
    if (!s->values_stride) {
        splat_layer(s, values, layer);
        return;
    }
    load_rows(values, layer_record(s, layer), s->values_stride, g->lanes, LAYER_FLOATS);
    for (int u = 0; u < s->users; u++) {
        const channel *c = &s->c;
        const vec traits[] = {entry(s, c->traits[0], u), entry(s, c->traits[1], u),
                              entry(s, c->traits[2], u)};
        form_coefficients(s->room.coefficients + u * COEFFICIENTS * LANES, LANES, values, traits,
                          entry(s, c->confidence, u), entry(s, c->blur, u));
    }
}

/* The factor by which a layer trusts the prior. */
INLINE vec trust_of(const vec *values)
{
    return exponential(clip(*OF_LAYER(values, trust), splat(20)));
}

/* Candidate age * branches + j is branch j, `age` layers before the end. */
INLINE vec *candidate(const state *s, int number) { return ROOM(t) + 2 * s->users * number; }

/* How many of each branch's last layers give a candidate. */
INLINE int kept_layers(const state *s)
{
    return s->model.branches == 1          ? 1
           : s->model.layers < KEPT_LAYERS ? s->model.layers
                                           : KEPT_LAYERS;
}

/* Reads `z` and the prior's `mean`, and writes the branch's candidates. It overwrites `p` and
 * `image`. */
static void run_branch(const state *s, const group *g, int branch)
{
    vec *p = ROOM(p), *residual = ROOM(image), values[LAYER_FLOATS];
    for (int i = 0; i < 2 * s->users; i++) p[i] = s->has_priors ? ROOM(mean)[i] : splat(0);
    for (int k = 0; k < s->model.layers; k++) {
        const int age = s->model.layers - 1 - k, moves = k || s->has_priors;
        vec *kept = age < kept_layers(s) ? candidate(s, age * s->model.branches + branch) : 0;
        if (moves) deduce(s, g, residual, ROOM(z), s->c.coupling, p);
        load_layer(s, g, values, k);
        const vec trust = s->has_priors ? trust_of(values) : splat(0);
        for (int u = 0; u < s->users; u++) {
            vec c[COEFFICIENTS];
            UNROLLED for (int n = 0; n < COEFFICIENTS; n++)
                c[n] = s->values_stride
                           ? ROOM(coefficients)[u * COEFFICIENTS + n]
                           : entry(s, s->c.coefficients + (k * COEFFICIENTS + n) * s->im, u);
            const vec edge = entry(s, s->c.edge, u), gain = c[GAIN];
            UNROLLED for (int part = 0; part < 2; part++) {
                const int i = 2 * u + part;
                vec x = add_product(p[i], c[STEP], (moves ? residual : ROOM(z))[i]);
                if (kept) kept[i] = x;
                if (branch) {
                    const vec d = entry(s, COLUMN(s->c.dither, branch) + part * s->im, u);
                    x = add_product(x, *OF_LAYER(values, spread), d);
                }
                if (s->has_priors) {
                    const vec weight = pull_of(s, trust * entry(s, s->c.variance, u), i);
                    x = add_product(x, weight, ROOM(mean)[i] - x);
                    c[GAIN] = add_product(gain, weight, 1 + c[REFLECTION] - c[MEMORY] - gain);
                }
                p[i] = next_p(x, p[i], edge, c);
            }
        }
    }
}

/* Whether the layers need neither dither, nor priors, nor values for each vector. */
INLINE int is_plain(const state *s)
{
    return s->model.branches == 1 && s->model.layers > 1 && !s->has_priors && !s->values_stride;
}

/* All layers for the vector in one lane, with users in the lanes. The arithmetic is `plain_rows`'. */
static void run_lone_layers(const state *s, int lane)
{
    const ptrdiff_t im = s->im;
    float *z = s->room.z, *p = s->room.p, *negated = s->room.next;
    negated_product(s, z, s->c.filter, lane_of(ROOM(matched), lane), s->users);
    EACH_PART(i) {
        AT(z + i) = clip(-AT(z + i), splat(SIGNAL_LIMIT));
        AT(p + i) = AT(negated + i) = splat(0);
    }
    for (int k = 0; k < s->model.layers; k++) {
        const float *coefficients = s->c.coefficients + k * COEFFICIENTS * im;
        if (k) negated_product(s, negated, s->c.coupling, (lone_vector){p, p + im, 1}, s->users);
        EACH_VECTOR (i) {
            vec c[COEFFICIENTS];
            UNROLLED for (int n = 0; n < COEFFICIENTS; n++) c[n] = AT(coefficients + n * im + i);
            for (ptrdiff_t at = i; at < 2 * im; at += im) {
                const vec t = add_product(AT(p + at), c[STEP], AT(z + at) + AT(negated + at));
                const int last = k == s->model.layers - 1;
                AT(p + at) = last ? t : next_p(t, AT(p + at), AT(s->c.edge + i), c);
            }
        }
    }
    for (int i = 0; i < 2 * s->users; i++)
        set_lane(ROOM(t) + i, lane, splat(p[(i & 1) * im + (i >> 1)]));
}

/* From the matched filter to the candidates. */
static void run_layers(const state *s, const group *g)
{
    if (is_plain(s) && is_sparse(s, g)) {
        for (int lane = 0; lane < g->lanes; lane++) run_lone_layers(s, lane);
        return;
    }
    apply(s, g, ROOM(z), s->c.filter, ROOM(matched), s->users);
    for (int i = 0; i < 2 * s->users; i++) ROOM(z)[i] = clip(ROOM(z)[i], splat(SIGNAL_LIMIT));
    if (is_plain(s)) run_plain_layers(s);
    else
        for (int j = 0; j < s->model.branches; j++) run_branch(s, g, j);
}

#endif

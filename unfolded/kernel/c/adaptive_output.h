/* A group of vectors from r to its results. The reference is unfolded/adaptive/output.py. */
#ifndef UNFOLDED_ADAPTIVE_OUTPUT_H
#define UNFOLDED_ADAPTIVE_OUTPUT_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "adaptive_channel.h"
#include "adaptive_layers.h"
#include "candidates.h"
#include "group.h"
#include "guard.h"
#include "lanes.h"
#include "layout.h"
#include "prior.h"
#include "search.h"
#include "simd.h"
#include "state.h"
#include "unfolded.h"

/* Adds a feature to each of the verdict's `logits`, times the weight at the offset `member`. */
INLINE void add_feature(const state *s, verdict *v, size_t member, vec feature)
{
    const guard_table *t = &s->guard;
    const guard_weights *outputs[] = {&t->mmse, &t->rescue, &t->list, &t->soften, &s->table.veto};
    UNROLLED for (int o = 0; o < GUARD_OUTPUTS; o++) {
        const float weight = *(const float *)((const char *)outputs[o] + member);
        v->logits[o] = add_product(v->logits[o], splat(weight), feature);
    }
}
#define ADD_FEATURE(name, feature) add_feature(s, v, offsetof(guard_weights, name), feature)

/* log(1 + x), for x within 0 and DEEPEST. */
INLINE vec compressed(vec x) { return quick_log(1 + least(most(x, splat(0)), splat(DEEPEST))); }

/* Weighs how badly even the best vector fits. The sent one costs 0, give or take sqrt U. */
static void judge_fit(const state *s, verdict *v)
{
    const fit_table *t = &s->table.paths_fit;
    const fit_weights *outputs[] = {&t->mmse, &t->rescue, &t->list, &t->soften, &s->table.veto_fit};
    const vec deviations = v->least_cost / root(entry(s, s->c.count, 0));
    const vec excess = compressed(deviations);
    const vec outlier = least(most(deviations - 2, splat(0)), splat(4));
    UNROLLED for (int o = 0; o < GUARD_OUTPUTS; o++)
        v->logits[o] += outputs[o]->excess * excess + outputs[o]->outlier * outlier;
}

/* Fills the list, and weighs the features that come from costs. `lowest` is the least misfit. */
static void judge_candidates(const state *s, const group *g, verdict *v, vec lowest)
{
    vec own = splat(INFINITY), first = own, distance, unused;
    for (int i = 0; s->listed && i < 4 * s->model.planes * s->users; i++) ROOM(minima)[i] = own;
    if (s->layered) {
        first = cost_of(s, g, ROOM(t), &distance);
        const vec precision = 1 / entry(s, s->c.n0, 0);
        own = add_product(first, lowest, precision);
        const vec lead = cost_of(s, g, ROOM(linear_t), &unused) - own,
                  size = compressed(magnitude(lead));
        ADD_FEATURE(misfit, least(quick_log(distance / entry(s, s->c.count, 0) + 0.5f), splat(6)));
        ADD_FEATURE(lead, blend(lead > 0, size, splat(0)));
        ADD_FEATURE(lag, blend(lead > 0, splat(0), size));
        for (int n = 0; s->listed && n < kept_layers(s) * s->model.branches; n++)
            enter_candidate(s, candidate(s, n),
                            n ? add_product(first, ROOM(misfits)[n], precision) : first);
    }
    v->least_cost = own;
    if (!s->listed) return;
    vec deeper;
    if (s->paths) v->least_cost = least(run_search(s, &deeper), own);
    ADD_FEATURE(depth, s->paths ? compressed(deeper) : splat(1));
    if (s->layered) ADD_FEATURE(gain, compressed(first - v->least_cost));
    if (s->paths) judge_fit(s, v);
}

/* The variance that the layers claim for t. With several branches, t becomes their mean. */
static void claim_variance(const state *s, const group *g, verdict *v)
{
    const vec *t = ROOM(t);
    vec *variance = ROOM(variance), *leaked = ROOM(image), values[LAYER_FLOATS], trust = splat(0),
        sum = splat(0);
    if (s->model.branches > 1) average(s, variance);
    if (s->has_priors) {
        load_layer(s, g, values, s->model.layers - 1);
        trust = trust_of(values);
    }
    for (int u = 0; u < s->users; u++) {
        vec x[2] = {t[2 * u], t[2 * u + 1]};
        for (int part = 0; s->has_priors && part < 2; part++) {
            const vec weight = pull_of(s, trust * entry(s, s->c.variance, u), 2 * u + part);
            x[part] = add_product(x[part], weight, ROOM(mean)[2 * u + part] - x[part]);
        }
        sum += ROOM(doubts)[u] = doubt(s, x[0], x[1], u);
    }
    apply_leaks(s, leaked, s->c.leaks, ROOM(doubts));
    for (int u = 0; u < s->users; u++) {
        vec own =
            add_product(entry(s, s->c.least_variance, u), splat(s->table.doubt_leak), leaked[u]);
        if (s->model.branches > 1) own = add_product(own, splat(s->table.scatter), variance[u]);
        variance[u] = most(own, splat(1e-6f));
    }
    ADD_FEATURE(doubt, quick_log(sum / entry(s, s->c.count, 0) + 0.02f));
}

/* H^H r, in the units of G. Fails if it is not finite. */
static int match_group(const state *s, const group *g)
{
    const unfolded_samples r = g->batch->r;
    target to = {s->room.received, LANES, 2 * LANES, 1, 0, scale_of(r), scale_of(r)};
    const ptrdiff_t first = (ptrdiff_t)g->channel * r.channel + (ptrdiff_t)g->vector * r.column;
    load_samples(&to, r, first, r.row, s->antennas, is_own(s) ? r.channel : r.column, g->lanes);
    apply(s, g, ROOM(matched), s->adjoint, ROOM(received), s->antennas);
    const vec unit = entry(s, s->c.unit, 0);
    vec sum = splat(0);
    for (int i = 0; i < 2 * s->users; i++) sum += magnitude(ROOM(matched)[i] *= unit);
    return !any(~(sum < 1e30f));
}

/* Reads `llrs`, and writes them to the batch's `streams` in 8 bits. */
static void store_streams(const state *s, const group *g)
{
    const unfolded_batch *b = g->batch;
    for (int u = 0; u < s->users; u++) {
        const unfolded_stream to = b->streams[u];
        const mask planes = to_whole(entry(s, s->c.planes, u));
        mask codes[2 * MAX_PLANES];
        if (!to.data) continue;
        for (int i = 0; i < 2 * s->model.planes; i++)
            codes[i] = to_whole(round_nearest(
                clip(ROOM(llrs)[2 * s->model.planes * u + i] * b->llr_scale, splat(127))));
        /* Where priors are not pooled, the channels of `b` are the vectors of the caller's. */
        const ptrdiff_t number = (ptrdiff_t)(s->unpooled ? s->origin : g->channel);
        const ptrdiff_t vector = (ptrdiff_t)(s->unpooled ? g->channel : g->vector);
        const ptrdiff_t apart = is_own(s) && !s->unpooled ? to.channel : to.vector;
        int8_t *symbol = to.data + number * to.channel + vector * to.vector;
        for (int l = 0; l < g->lanes; l++)
            for (int i = 0; i < 2 * planes[l]; i++) symbol[l * apart + i] = (int8_t)codes[i][l];
    }
}

/* Reads the group's r and priors from the batch, and writes its results there. Returns a status. */
static int detect_group(const state *s, const group *g)
{
    const unfolded_batch *b = g->batch;
    const ptrdiff_t parts = 2 * s->users, row = parts * s->model.planes;
    const ptrdiff_t first = (ptrdiff_t)(g->channel * b->vectors + g->vector);
    const ptrdiff_t apart = is_own(s) ? (ptrdiff_t)b->vectors : 1;
    verdict v = {.least_cost = {0}};
    vec lowest = splat(0);
    if (!match_group(s, g)) return UNFOLDED_BAD_RECEIVED;
    if (s->has_priors) {
        load_priors(s, b->priors + first * row, apart * row, g->lanes, -1);
        measure_certainty(s);
    }
    if (s->linear) run_linear(s, g);
    if (s->layered) run_layers(s, g);
    if (s->model.branches > 1) lowest = measure_misfits(s, g);
    if (b->estimates)
        memcpy(ROOM(estimates), s->layered ? ROOM(t) : ROOM(linear_t), sizeof(vec) * (size_t)parts);
    if (b->estimates && s->model.branches > 1) pick_best(s, ROOM(estimates), lowest);
    if (s->mixed || s->paths) judge_candidates(s, g, &v, lowest);
    if (s->linear || s->has_priors || b->llrs || b->streams) {
        if (s->layered) claim_variance(s, g, &v);
        if (s->linear && s->model.kind != UNFOLDED_SEARCH) read_mixture(s, &v);
        else read_one_source(s, g, &v);
        if (b->estimates && (s->linear || s->has_priors)) settle_estimates(s);
    }
    for (int i = 0; b->estimates && s->unit_energy && i < parts; i++)
        ROOM(estimates)[i] /= root(energy_of(entry(s, s->c.edge, i / 2)));
    if (b->estimates)
        store_rows(b->estimates + first * parts, apart * parts, g->lanes, ROOM(estimates), parts);
    if (b->llrs) store_rows(b->llrs + first * row, apart * row, g->lanes, ROOM(llrs), row);
    if (b->streams) store_streams(s, g);
    return UNFOLDED_OK;
}

/* Spreads the next channel's r and LLRs over this one's layers, if its r lies in one piece. */
static fetch_plan plan_fetches(const state *s, const unfolded_batch *b, size_t number)
{
    const size_t samples = (size_t)s->antennas * b->vectors;
    const size_t llrs = 2 * (size_t)(s->model.planes * s->users) * b->vectors;
    const size_t bytes = samples * (b->r.format == UNFOLDED_FLOAT ? 8 : 4);
    if (number + 1 >= b->channels || b->r.channel != (ptrdiff_t)samples || !samples ||
        bytes > 1 << 18 || s->model.layers < 3)
        return (fetch_plan){{0, 0}, {0, 0}};
    const size_t portions = 64 * (size_t)(s->model.layers - 2) * ((b->vectors + LANES - 1) / LANES);
    return (fetch_plan){
        {sample_at(b->r, (ptrdiff_t)((number + 1) * samples)),
         b->llrs ? (const char *)(b->llrs + (number + 1) * llrs) : 0},
        {(int)(bytes / portions + 1), b->llrs ? (int)(4 * llrs / portions + 1) : 0}};
}

/* All vectors of one channel, in a wide state or a view. */
static int detect_vectors(state *s, const unfolded_batch *b, size_t number)
{
    fetch_plan plan = plan_fetches(s, b, number);
    int status = UNFOLDED_OK;
    s->plan = plan.lines[0] ? &plan : 0;
    for (size_t first = 0; !status && first < b->vectors; first += LANES) {
        const group g = {b, number, first,
                         (int)(b->vectors - first < LANES ? b->vectors - first : LANES)};
        status = detect_group(s, &g);
        if (s->values_stride) s->values += g.lanes * s->values_stride;
    }
    s->plan = 0;
    return status;
}

#endif

/* Brings a batch to ps_admm_lanes.h, and its results back. Every lane does the same arithmetic, so
 * a vector's result does not depend on its lane or on its neighbours. */
#ifndef UNFOLDED_PS_ADMM_BATCH_H
#define UNFOLDED_PS_ADMM_BATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "lane_algebra.h"
#include "lanes.h"
#include "ps_admm_lanes.h"
#include "simd.h"
#include "state.h"
#include "unfolded.h"
#include "whiten.h"

enum { TOGETHER = LANES < 16 ? 4 : LANE_VECTORS }; /* So many columns of r make whole squares. */

/* What the lanes hold. Lane l is vector `vector` of channel `channel`, moved on by l channels, or
 * by l vectors if the lanes have one channel in `common`. */
typedef struct {
    const unfolded_batch *batch;
    ptrdiff_t channel, vector;
    int lanes, common;
} lane_plan;

/* The energy that PS-ADMM's symbols on the odd integers have over the batch's. */
INLINE double ps_admm_energy(const state *s) { return s->unit_energy ? symbol_energy(s) : 1; }

/* A complex matrix in each lane, from sample `first` on. The lanes are `x.channel` apart. */
static void load_matrices(vec *to, unfolded_samples x, ptrdiff_t first, int rows, int columns,
                          int lanes)
{
    if (columns == 1) x.column = x.row;
    if (x.row == columns * x.column) columns *= rows, rows = 1;
    const int direct = x.format == UNFOLDED_FLOAT && scale_of(x) == 1 && x.column == 1 && lanes > 1;
    target place = {(float *)to, LANES, 2 * LANES, 1, 0, scale_of(x), scale_of(x)};
    for (int i = 0; i < rows; i++, first += x.row) {
        vec *row = to + 2 * i * columns;
        if (direct) load_rows(row, sample_at(x, first), 2 * x.channel, lanes, 2 * columns);
        else load_samples(&place, x, first, x.column, columns, x.channel, lanes);
    }
}

/* Makes `whitener` that of a lane. All lanes use the first unless their covariances differ. */
INLINE void choose_whitener(state *s, const lane_plan *p, int lane)
{
    const ptrdiff_t own = p->batch->covariance.channel && !p->common ? lane : 0;
    s->whitener = s->lane.whiteners + own * 2 * s->antennas * (s->antennas + 1);
}

/* Whitens `staged`, a matrix of so many columns, into one lane of `to`. */
static void whiten_into(const state *s, vec *to, int lane, int columns)
{
    for (int j = 0; j < columns; j++) whiten_column(s, s->staged + 2 * j, 2 * columns);
    for (int i = 0; i < 2 * s->antennas * columns; i++) {
        if (lane) to[i][lane] = s->staged[i];
        else to[i] = splat(s->staged[i]);
    }
}

/* Writes `h`, and to `raised` how much whitening has raised each lane's power. Fails if a
 * covariance is not positive definite. */
static int load_whitened(state *s, const lane_plan *p, float *raised)
{
    const unfolded_batch *b = p->batch;
    for (int l = 0; l < p->lanes; l++) {
        choose_whitener(s, p, l);
        if (!stage_covariance(s, b, p->channel + l)) return 0;
        stage(s->staged, b->h, (p->channel + l) * b->h.channel, s->antennas, s->users);
        whiten_into(s, ARRAY(h), l, s->users);
        raised[l] = whitened_power(s);
    }
    return 1;
}

/* Writes `gram`, `unit` and `gain`, after scaling each H whose squares could leave the range of a
 * float by a power of two. Fails if an H is not finite. */
static int measure_channels(const state *s, lane_channel *c, int lanes)
{
    const int parts = 2 * s->antennas * s->users;
    vec *h = ARRAY(h);
    c->unit = splat(1);
    c->gain = form_packed_gram(ARRAY(gram), h, s->antennas, s->users);
    const mask far = ~((c->gain > 1e-6f) & (c->gain < 1e6f)) & (lane_numbers() < lanes);
    if (any(far)) {
        c->unit = blend(far, unit_for(h, parts), c->unit);
        for (int i = 0; i < parts; i++) h[i] *= c->unit;
        c->gain = form_packed_gram(ARRAY(gram), h, s->antennas, s->users);
    }
    c->gain = blend(c->gain == 0, splat(1), c->gain);
    return !any(~(c->gain < INFINITY));
}

/* Loads and factorises the lanes' channels. Returns a status. */
static int load_lane_channels(state *s, const lane_plan *p, lane_channel *c)
{
    const unfolded_batch *b = p->batch;
    const int whitens = !!b->covariance.data;
    float raised[LANES];
    if (!whitens)
        load_matrices(ARRAY(h), b->h, p->channel * b->h.channel, s->antennas, s->users, p->lanes);
    else if (!load_whitened(s, p, raised)) return UNFOLDED_BAD_COVARIANCE;
    const int filled = p->lanes > 1 ? p->lanes : LANES; /* A lone channel is loaded into all. */
    if (!measure_channels(s, c, filled)) return UNFOLDED_BAD_CHANNEL;
    float noise[LANES], rho_unit[LANES];
    for (int l = 0; l < LANES; l++) {
        const int own = l < p->lanes ? l : 0;
        const double n0 = whitens ? 1 : b->n0[(p->channel + own) * b->n0_stride];
        if (!valid_noise(n0)) return UNFOLDED_BAD_ARGUMENT;
        noise[l] = scaled_noise(n0 * ps_admm_energy(s), c->unit[own]);
        if (s->model.normalize_matrix) continue;
        const double power = c->gain[own] / ((double)c->unit[own] * c->unit[own]);
        rho_unit[l] = (float)fmin((whitens ? raised[own] : 1) / power, 1e30);
    }
    c->n0 = load_unaligned(noise) / c->gain;
    c->rho_unit = s->model.normalize_matrix ? splat(1) : load_unaligned(rho_unit);
    factorize_lanes(s, c, b->llrs || b->streams);
    return UNFOLDED_OK;
}

/* Entry b of each lane's n-th r is at `received` + b * step + n * apart. */
typedef struct {
    ptrdiff_t step, apart;
} received_order;

/* Writes `received` for `count` vectors in each lane, in the order that is quickest to read. */
static received_order load_received(state *s, const lane_plan *p, int count)
{
    unfolded_samples r = p->batch->r;
    const ptrdiff_t first = p->channel * r.channel + p->vector * r.column;
    if (p->common) r.channel = r.column, r.column *= LANES;
    if (p->batch->covariance.data) {
        for (int l = 0; l < p->lanes; l++) {
            choose_whitener(s, p, l);
            stage(s->staged, r, first + l * r.channel, s->antennas, count);
            whiten_into(s, ARRAY(received), l, count);
        }
    } else if (r.row == 1) {
        r.row = r.column, r.column = 1;
        load_matrices(ARRAY(received), r, first, count, s->antennas, p->lanes);
        return (received_order){2, 2 * s->antennas};
    } else {
        load_matrices(ARRAY(received), r, first, s->antennas, count, p->lanes);
    }
    return (received_order){2 * count, 2};
}

/* Sets a vector's signals to their start, with H^H r for H at unit power. Fails if that is not
 * finite. */
static int start_signals(const state *s, const lane_channel *c, lane_signals v, const vec *r,
                         ptrdiff_t step, float amplitude)
{
    const int parts = 2 * s->users;
    const vec scale = amplitude / c->gain;
    mask failed = {0};
    times_adjoint(v.matched, ARRAY(h), parts, s->antennas, s->users, r, step);
    for (int i = 0; i < parts; i++) {
        failed |= ~(magnitude(v.matched[i] = v.matched[i] * c->unit * scale) < 1e30f);
        v.prior[i] = splat(0);
    }
    memset(v.planes, 0, sizeof(vec) * (size_t)(parts * s->model.planes));
    return !any(failed);
}

/* Writes a row of `words` results for each lane to an array of the batch. */
INLINE void store_results(const lane_plan *p, float *to, const vec *results, ptrdiff_t words)
{
    const ptrdiff_t vectors = (ptrdiff_t)p->batch->vectors;
    store_rows(to + (p->channel * vectors + p->vector) * words, p->common ? words : vectors * words,
               p->lanes, results, words);
}

/* Reads the LLRs in `output`, and writes them to the batch's `streams` in 8 bits. */
static void store_lane_streams(const state *s, const lane_plan *p)
{
    const int width = 2 * s->model.planes;
    for (int u = 0; u < s->users; u++) {
        const unfolded_stream to = p->batch->streams[u];
        if (!to.data) continue;
        int8_t *symbol = to.data + p->channel * to.channel + p->vector * to.vector;
        const ptrdiff_t apart = p->common ? to.vector : to.channel;
        for (int i = 0; i < width; i++) {
            const vec scaled = ARRAY(output)[u * width + i] * p->batch->llr_scale;
            const mask codes = to_whole(round_nearest(clip(scaled, splat(127))));
            for (int l = 0; l < p->lanes; l++) symbol[l * apart + i] = (int8_t)codes[l];
        }
    }
}

/* `count` vectors in each lane, from their r to their results. Returns a status. */
static int detect_in_lanes(state *s, const lane_channel *c, lane_plan p, int count)
{
    const unfolded_batch *b = p.batch;
    const int parts = 2 * s->users, soft = b->llrs || b->streams, stops = s->model.tolerance > 0;
    const float amplitude = (float)sqrt(ps_admm_energy(s));
    const received_order order = load_received(s, &p, count);
    for (int n = 0; n < count; n++) {
        const vec *r = ARRAY(received) + n * order.apart;
        if (!start_signals(s, c, signals_of(s, n), r, order.step, amplitude))
            return UNFOLDED_BAD_RECEIVED;
    }
    if (!stops) run_lane_layers(s, count);
    for (int n = 0; n < count; n++, p.vector += p.common ? LANES : 1) {
        const lane_signals v = signals_of(s, n);
        if (stops) run_until_settled(s, v, p.lanes, soft);
        if (b->estimates) {
            const vec *x = stops ? v.kept : v.x0;
            for (int i = 0; s->unit_energy && i < parts; i++) v.kept[i] = x[i] / amplitude;
            store_results(&p, b->estimates, s->unit_energy ? v.kept : x, parts);
        }
        if (soft) read_out_lanes(s, c, v, ARRAY(received) + n * order.apart, order.step, amplitude);
        if (b->llrs) store_results(&p, b->llrs, ARRAY(output), parts * s->model.planes);
        if (b->streams) store_lane_streams(s, &p);
    }
    return UNFOLDED_OK;
}

/* All vectors of the lanes' channels. Returns a status. */
static int run_plan(state *s, lane_plan p)
{
    const ptrdiff_t vectors = (ptrdiff_t)p.batch->vectors, width = p.common ? LANES : 1;
    lane_channel c;
    int status = load_lane_channels(s, &p, &c);
    while (!status && p.vector < vectors) {
        const ptrdiff_t left = vectors - p.vector, whole = left / width;
        const int count = whole > TOGETHER ? TOGETHER : whole ? (int)whole : 1;
        if (p.common) p.lanes = whole ? LANES : (int)left;
        status = detect_in_lanes(s, &c, p, count);
        p.vector += count * width;
    }
    return status;
}

/* The `lanes` channels from `first` on, from their H to their results. Returns a status. */
static int ps_admm_channels(state *s, const unfolded_batch *b, size_t first, int lanes)
{
    /* Rough costs, in products of a U x U matrix and a vector. The demapper counts as a layer. */
    const size_t users = (size_t)s->users, antennas = (size_t)s->antennas;
    const size_t layers = (size_t)s->model.layers + 1;
    const size_t inverting = (size_t)(s->inverse_count + !s->shares_inverse) * users * 3 / 4;
    const size_t reducing = 2 * users;
    const int inverts = inverting <= reducing + s->channel_vectors * layers;
    const size_t per_channel = antennas / 2 + (inverts ? inverting : reducing);
    const size_t per_vector = (inverts ? 2 : 3) * layers + antennas / users;
    s->solver = inverts ? INVERSE : TRIDIAGONAL;

    /* Channels that would leave too many lanes empty take all lanes in turn. */
    const size_t in_turn = per_channel + (b->vectors + LANES - 1) / LANES * per_vector;
    if ((size_t)lanes * in_turn >= per_channel + b->vectors * per_vector)
        return run_plan(s, (lane_plan){b, (ptrdiff_t)first, 0, lanes, 0});
    int status = UNFOLDED_OK;
    for (int l = 0; !status && l < lanes; l++)
        status = run_plan(s, (lane_plan){b, (ptrdiff_t)first + l, 0, 1, 1});
    return status;
}

#endif

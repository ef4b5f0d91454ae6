/* PS-ADMM with a channel in each lane, for up to LANE_USERS users. It computes what ps_admm.h does,
 * with G, H^H r and N0 brought to an H of unit power.
 *
 * The layers solve with G + rho I in one of two ways. Few vectors share one tridiagonal form of G,
 * and take two products in each layer. Many take one product, with an inverse for each rho. */
#ifndef UNFOLDED_PS_ADMM_LANES_H
#define UNFOLDED_PS_ADMM_LANES_H

#include <stddef.h>
#include <string.h>

#include "demap.h"
#include "lane_algebra.h"
#include "lane_tridiagonal.h"
#include "layout.h"
#include "ps_admm_noise.h"
#include "simd.h"
#include "state.h"

#define ARRAY(name) ((vec *)s->lane.name)

/* The numbers of each lane's channel. Its arrays are in the state's `lane`. */
typedef struct {
    vec unit, gain; /* H was multiplied by `unit`, and then had entries of the mean power `gain`. */
    vec n0;         /* For H at unit power */
    vec rho_unit;   /* What brings the table's rho to that H */
    noise_factors at;
    vec readout_shift;
    int readout_slot; /* Each distinct rho has a slot, and the demapper may have a further one. */
} lane_channel;

/* The signals of a vector in each lane. Plane q is 2^q x_(q+1), and y / rho is `x0` - `prior`. */
typedef struct {
    vec *matched, *x0, *prior, *right, *kept, *planes;
} lane_signals;

/* Those of the n-th of the vectors that pass through the layers together. */
INLINE lane_signals signals_of(const state *s, int n)
{
    const ptrdiff_t size = 2 * s->users;
    vec *first = ARRAY(signals) + n * (LANE_SIGNALS + s->model.planes) * size;
    return (lane_signals){first,            first + size,     first + 2 * size,
                          first + 3 * size, first + 4 * size, first + 5 * size};
}

/* x = (G + shift I)^-1 b, for the shift of a slot. */
INLINE void solve_lanes(const state *s, vec *x, int slot, const vec *b)
{
    const int users = s->users;
    const vec *solvers = ARRAY(solvers);
    if (s->solver == INVERSE) times_packed(x, solvers + slot * users * users, users, users, b);
    else solve_tridiagonal(x, ARRAY(basis), solvers + 2 * slot * users, users, b);
}

/* Writes `steps`: for each layer its rho, the last rho over that, and the slope of each plane. The
 * distinct rho go to `shifts`. */
static void scale_penalties(const state *s, const lane_channel *c)
{
    const vec scale = c->at.rho_factor * c->rho_unit, share = c->at.alpha_share;
    vec *step = ARRAY(steps), last = splat(0);
    for (int k = 0; k < s->model.layers; k++, step += 2 + s->model.planes) {
        const ps_admm_layer *layer = penalties(s, 0, k);
        const vec rho = least(most(layer->rho * scale, splat(1e-20f)), splat(1e20f));
        step[1] = last / rho;
        step[0] = last = ARRAY(shifts)[s->inverse_of[k]] = rho;
        for (int q = 0; q < s->model.planes; q++)
            step[2 + q] = layer->gain[q] / add_product(share, splat(layer->gain[q]), 1 - share);
    }
}

/* For the demapper's W: writes 1 / diag(W G) to `unbias`, and to `noise` the variance that N0 causes
 * after that. */
static void prepare_lane_readout(const state *s, const lane_channel *c)
{
    const int users = s->users;
    const vec shift = c->readout_shift, weight = c->at.readout[READOUT(noise_weight)] * c->n0;
    for (int u = 0; u < users; u++) {
        vec diagonals[2]; /* Of W and of W^2 */
        if (s->solver == INVERSE) {
            const vec *w = ARRAY(solvers) + c->readout_slot * users * users;
            vec along = splat(0), down = splat(0);
            for (int j = 0; j < users; j++) {
                along = add_product(along, w[u * users + j], w[u * users + j]);
                down = add_product(down, w[j * users + u], w[j * users + u]);
            }
            diagonals[0] = w[u * users + u];
            diagonals[1] = (along + down) * 0.5f;
        } else {
            const vec *pivots = ARRAY(solvers) + 2 * c->readout_slot * users;
            tridiagonal_diagonals(diagonals, ARRAY(basis), pivots, users, u);
        }
        /* An idle user's bias is zero but for rounding, so dividing by it would amplify that. */
        const vec active = ARRAY(active)[u];
        const vec bias = sub_product(splat(1), shift, diagonals[0]) * active;
        const vec noise = sub_product(diagonals[0], shift, diagonals[1]) * active;
        const vec reciprocal = 1 / most(bias, splat(1e-6f));
        ARRAY(unbias)[u] = reciprocal * active;
        ARRAY(noise)[u] = weight * (most(noise, splat(1e-9f)) * reciprocal * reciprocal);
    }
}

/* Reduces G to `basis`, and eliminates for each of `count` shifts. The reflections mix idle users
 * with the others, so their rows are cleared, which keeps their estimates at zero. */
static void prepare_tridiagonal(const state *s, int count)
{
    const int users = s->users, ld = 2 * (users - 1);
    vec t[2 * LANE_USERS];
    tridiagonalize_lanes(ARRAY(basis), t, ARRAY(gram), ARRAY(solvers), users);
    for (int u = 1; u < users; u++)
        if (any(ARRAY(active)[u] == 0))
            for (int j = 0; j < ld; j++) ARRAY(basis)[(u - 1) * ld + j] *= ARRAY(active)[u];
    eliminate_lanes(ARRAY(solvers), t, users, ARRAY(shifts), count);
}

/* Reads `gram` and the first four numbers of `c`, and writes all that the layers need. If `soft`,
 * it prepares the demapper too. */
static void factorize_lanes(const state *s, lane_channel *c, int soft)
{
    const int users = s->users, count = s->inverse_count + (soft && !s->shares_inverse);
    const vec reciprocal = 1 / c->gain;
    vec *gram = ARRAY(gram), *shifts = ARRAY(shifts);
    for (int i = 0; i < users * users; i++) gram[i] *= reciprocal;
    for (int u = 0; u < users; u++)
        ARRAY(active)[u] = blend(gram[u * users + u] > 1e-12f, splat(1), splat(0));
    factors_at(s, c->n0, &c->at);
    scale_penalties(s, c);
    shifts[s->inverse_count] =
        c->at.readout[READOUT(rho_scale)] * most(c->n0 / symbol_energy(s), splat(1e-4f));
    if (s->solver == TRIDIAGONAL) prepare_tridiagonal(s, count);
    for (int i = 0; s->solver == INVERSE && i < count; i++)
        shifts[i] = invert_packed(ARRAY(solvers) + i * users * users, gram, users, shifts[i]);
    c->readout_slot = s->shares_inverse ? s->inverse_of[s->model.layers - 1] : s->inverse_count;
    c->readout_shift = shifts[c->readout_slot];
    if (soft) prepare_lane_readout(s, c);
}

/* The x_q steps, as in `sweep_planes`. Writes the right side of the x_0 step. If `watched`, it
 * returns how far the x_q have moved. */
INLINE vec step_planes(lane_signals v, int parts, const vec *step, int planes, int watched)
{
    const vec rho = step[0], carry = step[1];
    vec slopes[MAX_PLANES] = {{0}}, moved = splat(0);
    UNROLLED_4 for (int q = 0; q < planes; q++) slopes[q] = step[2 + q];
    for (int i = 0; i < parts; i++) {
        vec *z = v.planes + i * planes;
        const vec x0 = v.x0[i];
        vec gap = add_product(x0, carry, x0 - v.prior[i]);
        UNROLLED_4 for (int q = 1; q < planes; q++) gap -= z[q];
        UNROLLED_4 for (int q = 0; q < planes; q++) {
            const vec old = z[q];
            if (q) gap += old;
            gap -= z[q] = clip(slopes[q] * gap, splat((float)(1 << q)));
            if (watched) moved += (z[q] - old) * (z[q] - old) * (1.0f / (float)(1 << 2 * q));
        }
        v.prior[i] = x0 - gap;
        v.right[i] = add_product(v.matched[i], rho, x0 - gap);
    }
    return moved;
}

/* All layers for `count` vectors in each lane. They take turns, so that a layer's matrix is fetched
 * once for all of them. */
static void run_lane_layers(const state *s, int count)
{
    const int parts = 2 * s->users, planes = s->model.planes;
    for (int k = 0; k < s->model.layers; k++) {
        const vec *step = ARRAY(steps) + k * (2 + planes);
        for (int n = 0; n < count; n++) {
            const lane_signals v = signals_of(s, n);
            if (!k) /* From zero, the x_q stay zero. */
                for (int i = 0; i < parts; i++) v.right[i] = v.matched[i];
            else if (planes == 1) step_planes(v, parts, step, 1, 0);
            else if (planes == 2) step_planes(v, parts, step, 2, 0);
            else if (planes == 3) step_planes(v, parts, step, 3, 0);
            else step_planes(v, parts, step, 4, 0);
            solve_lanes(s, v.x0, s->inverse_of[k], v.right);
        }
    }
}

/* The layers under the stop rule, for one vector in each of so many lanes. `kept` gets each lane's
 * x_0 from where it has stopped. If `soft`, the signals go on to the last layer. */
static void run_until_settled(const state *s, lane_signals v, int lanes, int soft)
{
    const int parts = 2 * s->users, planes = s->model.planes;
    mask running = lane_numbers() < lanes;
    vec next[2 * LANE_USERS];
    for (int i = 0; i < parts; i++) v.x0[i] = v.kept[i] = splat(0);
    for (int k = 0; k < s->model.layers && (soft || any(running)); k++) {
        vec moved = step_planes(v, parts, ARRAY(steps) + k * (2 + planes), planes, 1);
        solve_lanes(s, next, s->inverse_of[k], v.right);
        for (int i = 0; i < parts; i++) {
            moved = add_product(moved, next[i] - v.x0[i], next[i] - v.x0[i]);
            v.kept[i] = blend(running, v.x0[i] = next[i], v.kept[i]);
        }
        running &= ~(moved < s->model.tolerance);
    }
}

/* |r - H slice(x)|^2 for H at unit power. The entries of r are `step` apart, and `amplitude` brings
 * them to symbols on the odd integers. */
static vec residual_of(const state *s, const lane_channel *c, const vec *x, const vec *r,
                       ptrdiff_t step, float amplitude)
{
    const vec peak = splat((float)((1 << s->model.planes) - 1));
    vec decided[2 * LANE_USERS], *image = ARRAY(output), sums[2] = {splat(0), splat(0)};
    for (int i = 0; i < 2 * s->users; i++) decided[i] = 2 * round_down(clip(x[i], peak) * 0.5f) + 1;
    times_matrix(image, ARRAY(h), 2 * s->users, s->antennas, s->users, decided);
    for (int b = 0; b < s->antennas; b++)
        UNROLLED for (int part = 0; part < 2; part++) {
            const vec error = r[b * step + part] * c->unit * amplitude - image[2 * b + part];
            sums[part] = add_product(sums[part], error, error);
        }
    return (sums[0] + sums[1]) / c->gain;
}

/* The demapper's estimate, which replaces `x0`. Returns the variance that all users have from the
 * size of its correction. */
static vec refine_lanes(const state *s, const lane_channel *c, lane_signals v)
{
    const vec *weights = c->at.readout;
    const int planes = s->model.planes;
    for (int i = 0; i < 2 * s->users; i++) {
        vec symbol = v.planes[i * planes];
        for (int q = 1; q < planes; q++) symbol += v.planes[i * planes + q];
        vec prior = weights[READOUT(symbol_weight)] * symbol;
        prior = add_product(prior, weights[READOUT(estimate_weight)], v.x0[i]);
        v.prior[i] = prior = add_product(prior, weights[READOUT(dual_weight)], v.x0[i] - v.prior[i]);
        v.right[i] = add_product(v.matched[i], c->readout_shift, prior);
    }
    solve_lanes(s, v.x0, c->readout_slot, v.right);
    vec sum = splat(0);
    for (int i = 0; i < 2 * s->users; i++) {
        const vec correction = (v.x0[i] - v.prior[i]) * ARRAY(unbias)[i / 2];
        sum = add_product(sum, correction, correction);
        v.x0[i] = v.prior[i] + correction;
    }
    return weights[READOUT(correction_weight)] * sum / (float)s->users;
}

/* Reads the last layer's signals, which it overwrites, and r as `residual_of` does. Writes the LLRs
 * to `output`, as [users][2 * model.planes]. */
static void read_out_lanes(const state *s, const lane_channel *c, lane_signals v, const vec *r,
                           ptrdiff_t step, float amplitude)
{
    const vec unsettled = refine_lanes(s, c, v), raised = variance_of_failures(s, c->n0);
    vec lowest = splat(1e-6f);
    if (any(raised > 0)) {
        const vec residual = residual_of(s, c, v.x0, r, step, amplitude);
        lowest = most(raised * implausibility(s, residual, c->n0), lowest);
    }
    for (int u = 0; u < s->users; u++) {
        const vec precision = 1 / most(least(ARRAY(noise)[u] + unsettled, splat(1e30f)), lowest);
        demap_symbol(v.x0 + 2 * u, precision, s->model.planes,
                     ARRAY(output) + 2 * u * s->model.planes);
    }
}

#endif

/* PS-ADMM for one channel, with its users in the lanes. The reference is
 * unfolded/models/ps_admm/iteration.py.
 *
 * G stays in the units of the loaded H, and `gain` brings the table's rho to them. */
#ifndef UNFOLDED_PS_ADMM_H
#define UNFOLDED_PS_ADMM_H

#include <math.h>
#include <stddef.h>

#include "algebra.h"
#include "demap.h"
#include "layout.h"
#include "product.h"
#include "ps_admm_noise.h"
#include "simd.h"
#include "state.h"
#include "tridiagonal.h"
#include "unfolded.h"

/* A layer's rho for a vector, in the units of G. */
static float penalty(const state *s, int vector, int layer)
{
    double rho = penalties(s, vector, layer)->rho * s->rho_factor;
    if (!s->model.normalize_matrix)
        rho = fmin(fmax(rho * s->whitened_power * s->unit * s->unit / s->gain, 1e-20), 1e20);
    return (float)(rho * s->gain);
}

/* Writes `rho_factor`, `alpha_share` and `readout` for N0 at unit channel power. Zero is unknown. */
static void adopt_noise(state *s, float n0)
{
    noise_factors at;
    factors_at(s, splat(n0), &at);
    s->rho_factor = at.rho_factor[0];
    s->alpha_share = at.alpha_share[0];
    for (int i = 0; i < READOUT_FLOATS; i++) s->readout[i] = at.readout[i][0];
}

/* Takes over G = V diag(eigenvalues) V^H, given for H at unit power. */
static void adopt_spectrum(state *s, const float *eigenvalues, const float *conjugate_v)
{
    clear(s, s->analysis, s->users);
    clear(s, s->synthesis, s->users);
    EACH_VECTOR (i) AT(s->diagonal + i) = splat(0);
    for (int j = 0; j < s->users; j++) {
        s->diagonal[j] = eigenvalues[j] * s->gain;
        for (int i = 0; i < s->users; i++) {
            const float *entry = conjugate_v + 2 * (j * s->users + i);
            COLUMN(s->analysis, j)[i] = COLUMN(s->synthesis, i)[j] = entry[0];
            COLUMN(s->analysis, j)[s->im + i] = entry[1];
            COLUMN(s->synthesis, i)[s->im + j] = -entry[1];
        }
    }
}

/* W = (G + shift I)^-1. Returns the shift that was used. */
static float invert_shifted(const state *s, float *w, float shift)
{
    EACH_VECTOR (i) AT(s->shifts + i) = splat(shift);
    invert(s, w, 0, s->shifts);
    return s->shifts[0];
}

/* The matrix of `inverses` that a layer takes. */
INLINE float *inverse_for(const state *s, int layer)
{
    return COLUMN(s->inverses, s->inverse_of[layer] * s->users);
}

/* Inverts once for each distinct rho. `readout_shift` gets the shift of the last layer's. */
static void invert_layers(state *s)
{
    const int last = s->inverse_of[s->model.layers - 1];
    for (int k = 0, count = 0; k < s->model.layers; k++) {
        if (s->inverse_of[k] < count) continue;
        const float shift = invert_shifted(s, inverse_for(s, k), penalty(s, 0, k));
        if (count++ == last) s->readout_shift = shift;
    }
}

/* Reads `adjoint`, or else a known spectrum. Chooses the `solver`, and writes what that needs:
 * `inverses`, or `analysis`, `synthesis`, `diagonal` and `pivots`. */
static void ps_admm_factorize(state *s, const float *eigenvalues, const float *eigenvectors)
{
    int shared = 1;
    for (int k = 1; k < s->model.layers; k++)
        shared &= penalties(s, 0, k)->rho == penalties(s, 0, 0)->rho;
    s->has_readout = 0;
    adopt_noise(s, s->n0 / s->gain);
    s->solver = eigenvalues ? SPECTRUM : shared || s->shares_inverse ? INVERSE : TRIDIAGONAL;
    if (s->solver == SPECTRUM) {
        adopt_spectrum(s, eigenvalues, eigenvectors);
        return;
    }
    form_gram(s, s->solver == TRIDIAGONAL);
    if (s->solver == INVERSE) {
        invert_layers(s);
        return;
    }
    tridiagonalize(s);
    for (int k = 0; k < s->model.layers; k++) eliminate(s, COLUMN(s->pivots, k), penalty(s, 0, k));
}

/* x = (G + shift I)^-1 b by the spectrum, with a shift for each column. */
static void solve_by_spectrum(const state *s, float *x, float *b, const float *shifts, int count)
{
    multiply(s, x, s->analysis, b, count);
    for (int n = 0; n < count; n++)
        EACH_VECTOR (i) {
            vec reciprocal = 1 / (AT(s->diagonal + i) + shifts[n]);
            AT(COLUMN(b, n) + i) = AT(COLUMN(x, n) + i) * reciprocal;
            AT(COLUMN(b, n) + s->im + i) = AT(COLUMN(x, n) + s->im + i) * reciprocal;
        }
    multiply(s, x, s->synthesis, b, count);
}

/* For the read-out's W = (G + shift I)^-1: 1 / diag(W G), then diag(W G W) / diag(W G)^2. */
static void prepare_readout(state *s)
{
    float shift = s->readout[READOUT(rho_scale)] * fmaxf(s->n0 / symbol_energy(s), 1e-4f * s->gain);
    float *bias = s->unbias, *noise = s->noise;
    EACH_VECTOR (i) AT(bias + i) = AT(noise + i) = splat(0);
    if (s->solver == SPECTRUM) {
        if (s->shares_inverse) shift = penalty(s, 0, s->model.layers - 1);
    } else if (s->shares_inverse) {
        s->filter = inverse_for(s, s->model.layers - 1);
        shift = s->readout_shift;
    } else {
        shift = invert_shifted(s, s->filter, shift);
    }
    for (int j = 0; j < s->users; j++) {
        const float *column = COLUMN(s->solver == SPECTRUM ? s->synthesis : s->filter, j);
        if (s->solver == SPECTRUM) {
            float reciprocal = 1 / (s->diagonal[j] + shift), response = s->diagonal[j] * reciprocal;
            EACH_VECTOR (i) {
                vec a = AT(column + i), b = AT(column + s->im + i), power = a * a + b * b;
                AT(bias + i) += power * response;
                AT(noise + i) += power * response * reciprocal;
            }
        } else {
            bias[j] = 1 - shift * column[j];
            noise[j] = column[j] - shift * dot(s, column, column);
        }
    }
    EACH_VECTOR (i) {
        /* An idle user's bias is zero but for rounding, so dividing by it would amplify that. */
        vec power = splat(0);
        for (int b = 0; b < s->antennas; b++)
            power += magnitude(AT(COLUMN(s->adjoint, b) + i)) +
                     magnitude(AT(COLUMN(s->adjoint, b) + s->im + i));
        const vec active = blend(power > 0, splat(1), splat(0));
        const vec reciprocal = 1 / most(AT(bias + i) * active, splat(1e-6f));
        AT(bias + i) = reciprocal * active;
        AT(noise + i) = most(AT(noise + i) * active, splat(1e-9f / s->gain)) * reciprocal * reciprocal;
    }
    s->readout_shift = shift;
    s->has_readout = 1;
}

/* H^H r for `count` vectors, in the units of G. Fails if one is not finite. */
static int match(const state *s, unfolded_matrix r, int count)
{
    /* The product would fetch one short piece of each row at a time, and wait for each. */
    for (int b = 0; r.column == 1 && count > 1 && b < s->antennas; b++)
        for (int n = 0; n < count + 7; n += 8)
            __builtin_prefetch(r.data + 2 * (b * r.row + (n < count ? n : count - 1)));
    factor received = {r.data, 2 * r.row, 2 * r.column, 1};
    product(s, s->matched, s->adjoint, received, 0, s->users, count, s->antennas, ASSIGN);
    mask failed = {0};
    for (int n = 0; n < count; n++) {
        float *m = COLUMN(s->matched, n);
        EACH_PART(i) failed |= ~(magnitude(AT(m + i) *= s->unit) < 1e30f);
    }
    return !any(failed);
}

/* Writes a column as [users][2]. */
INLINE void store_estimates(const state *s, float *restrict to, const float *restrict x)
{
    for (int u = 0; u < s->users; u++) {
        to[2 * u] = x[u];
        to[2 * u + 1] = x[s->im + u];
    }
}

/* LLRs [users][2 * model.planes]. */
static void store_llrs(const state *s, float *to, const float *x, const float *variance)
{
    const int planes = s->model.planes;
    for (int first = 0; first < s->users; first += LANES) {
        vec precision = 1 / most(least(AT(variance + first), splat(1e30f)), splat(1e-6f));
        const vec parts[2] = {AT(x + first), AT(x + s->im + first)};
        vec llr[2 * MAX_PLANES];
        demap_symbol(parts, precision, planes, llr);
        for (int i = 0; i < LANES && first + i < s->users; i++)
            for (int bit = 0; bit < 2 * planes; bit++) *to++ = llr[bit][i];
    }
}

/* From 0 to 1: how surely the noise alone cannot explain r - H slice(x), for column n of r.
 * `decided` is a column to work in. */
static float failure(const state *s, unfolded_matrix r, int n, const float *x, float *decided)
{
    const vec peak = splat((float)((1 << s->model.planes) - 1));
    EACH_PART(i) AT(decided + i) = 2 * round_down(clip(AT(x + i), peak) * 0.5f) + 1;
    float residual = 0;
    for (int b = 0; b < s->antennas; b++) {
        const float *row = COLUMN(s->adjoint, b), *y = r.data + 2 * (b * r.row + n * r.column);
        vec crossed = splat(0);
        EACH_VECTOR (i)
            crossed += AT(row + i) * AT(decided + s->im + i) - AT(row + s->im + i) * AT(decided + i);
        const float re = y[0] * s->unit - dot(s, row, decided), im = y[1] * s->unit - total(crossed);
        residual += re * re + im * im;
    }
    return implausibility(s, splat(residual / s->gain), splat(s->n0 / s->gain))[0];
}

/* The signals of a group of vectors. `dual` is y / rho, and plane q is 2^q x_(q+1). */
typedef struct {
    float *x0, *dual, *prior, *right, *before, *planes;
} admm;

/* Reads `matched` and the last layer's signals, which it overwrites. Writes the LLRs of `count`
 * vectors. */
static void ps_admm_read_out(state *s, admm v, unfolded_matrix r, int count, float *llrs)
{
    const float *c = s->readout, raised = variance_of_failures(s, splat(s->n0 / s->gain))[0];
    float shifts[GROUP] = {0};
    if (!s->has_readout) prepare_readout(s);
    for (int n = 0; n < count; n++) {
        shifts[n] = s->readout_shift;
        EACH_PART(i)
        {
            ptrdiff_t at = n * s->ld + i;
            vec prior = c[READOUT(estimate_weight)] * AT(v.x0 + at) +
                        c[READOUT(dual_weight)] * AT(v.dual + at);
            for (int q = 0; q < s->model.planes; q++)
                prior += c[READOUT(symbol_weight)] * AT(COLUMN(v.planes, q * GROUP) + at);
            AT(v.prior + at) = prior;
            AT(v.right + at) = AT(s->matched + at) + s->readout_shift * prior;
        }
    }
    if (s->solver == SPECTRUM) solve_by_spectrum(s, v.x0, v.right, shifts, count);
    else multiply(s, v.x0, s->filter, v.right, count);
    for (int n = 0; n < count; n++, llrs += 2 * s->model.planes * s->users) {
        float *x = COLUMN(v.x0, n), *prior = COLUMN(v.prior, n), *variance = v.right;
        EACH_VECTOR (i)
            for (int at = i; at < 2 * s->im; at += s->im)
                AT(x + at) = (AT(x + at) - AT(prior + at)) * AT(s->unbias + i);
        float unsettled = c[READOUT(correction_weight)] * dot(s, x, x) / (float)s->users;
        EACH_PART(i) AT(x + i) += AT(prior + i);
        const vec lowest = splat(raised > 0 ? raised * failure(s, r, n, x, prior) : 0);
        EACH_VECTOR (i)
            AT(variance + i) =
                most(c[READOUT(noise_weight)] * s->n0 * AT(s->noise + i) + unsettled, lowest);
        store_llrs(s, llrs, x, variance);
    }
}

/* The x_q steps of one vector. With the gap d = x_0 + y / rho - sum z_q, each is
 * z_q = clip(slope (d + z_q)), and afterwards sum z_q - y / rho equals x_0 - d.
 * If `watched`, it keeps x_0 and returns how far the x_q have moved. */
INLINE float sweep_planes(const state *s, admm v, int n, const float *slopes, float carry,
                          float rho, int planes, int watched)
{
    const ptrdiff_t first = n * s->ld, end = first + 2 * s->im, apart = GROUP * s->ld;
    const float *matched = s->matched;
    vec moved = splat(0);
    for (ptrdiff_t at = first; at < end; at += LANES) {
        vec x0 = AT(v.x0 + at), gap = add_product(x0, splat(carry), AT(v.dual + at));
        for (int q = 1; q < planes; q++) gap -= AT(v.planes + q * apart + at);
        for (int q = 0; q < planes; q++) {
            vec old = AT(v.planes + q * apart + at);
            if (q) gap += old;
            vec z = AT(v.planes + q * apart + at) = clip(slopes[q] * gap, splat((float)(1 << q)));
            gap -= z;
            if (watched) moved += (z - old) * (z - old) * (1.0f / (float)(1 << 2 * q));
        }
        if (watched) AT(v.before + at) = x0;
        AT(v.prior + at) = x0 - gap;
        AT(v.right + at) = add_product(AT(matched + at), splat(rho), x0 - gap);
    }
    return watched ? total(moved) : 0;
}

/* All layers for `count` vectors: reads `matched`, and writes whichever of `estimates` and `llrs`
 * is not null. The signals lie in `work`. */
static void ps_admm_group(state *s, unfolded_matrix r, int count, float *estimates, float *llrs)
{
    const int planes = s->model.planes, layers = s->model.layers;
    admm v = {s->work,
              COLUMN(s->work, GROUP),
              COLUMN(s->work, 2 * GROUP),
              COLUMN(s->work, 3 * GROUP),
              COLUMN(s->work, 4 * GROUP),
              COLUMN(s->work, 5 * GROUP)};
    float rho[GROUP] = {0}, slopes[MAX_PLANES] = {0};
    float residuals[GROUP] = {0};
    int stopped[GROUP] = {0}, running = count;
    clear(s, v.x0, count);
    clear(s, v.dual, count);
    for (int q = 0; q < planes; q++) clear(s, COLUMN(v.planes, q * GROUP), count);
    for (int k = 0; k < layers && (running || llrs); k++) {
        for (int n = 0; n < count; n++) {
            for (int q = 0; q < planes && (!n || s->values_stride); q++) {
                const float gain = penalties(s, n, k)->gain[q];
                slopes[q] = gain / (gain * (1 - s->alpha_share) + s->alpha_share);
            }
            float next = n && !s->values_stride ? rho[0] : penalty(s, n, k), carry = rho[n] / next;
            rho[n] = next;
            if (s->model.tolerance > 0)
                residuals[n] = sweep_planes(s, v, n, slopes, carry, next, planes, 1);
            else if (planes == 1) sweep_planes(s, v, n, slopes, carry, next, 1, 0);
            else if (planes == 2) sweep_planes(s, v, n, slopes, carry, next, 2, 0);
            else sweep_planes(s, v, n, slopes, carry, next, planes, 0);
        }
        if (s->solver == SPECTRUM) solve_by_spectrum(s, v.x0, v.right, rho, count);
        else if (s->solver == INVERSE) multiply(s, v.x0, inverse_for(s, k), v.right, count);
        else {
            multiply(s, v.dual, s->analysis, v.right, count);
            substitute(s, v.dual, COLUMN(s->pivots, k), count);
            multiply(s, v.x0, s->synthesis, v.dual, count);
        }
        for (int n = 0; n < count; n++) {
            float *x0 = COLUMN(v.x0, n), *change = COLUMN(v.before, n);
            subtract(s, COLUMN(v.dual, n), x0, COLUMN(v.prior, n));
            int stops = k == layers - 1;
            if (s->model.tolerance > 0) {
                subtract(s, change, x0, change);
                stops |= residuals[n] + dot(s, change, change) < s->model.tolerance;
            }
            if (!stops || stopped[n]) continue;
            stopped[n] = 1;
            running--;
            if (estimates) store_estimates(s, estimates + 2 * n * s->users, x0);
        }
    }
    if (llrs) ps_admm_read_out(s, v, r, count, llrs);
}

/* The same from r, for any number of vectors. Returns a status. */
static int ps_admm_detect(state *s, unfolded_matrix r, size_t vectors, float *estimates,
                          float *llrs)
{
    for (size_t first = 0; first < vectors; first += GROUP) {
        const int count = (int)(vectors - first < GROUP ? vectors - first : GROUP);
        const size_t parts = 2 * first * (size_t)s->users;
        const unfolded_matrix part = {r.data + 2 * (ptrdiff_t)first * r.column, r.row, r.column};
        if (!match(s, part, count)) return UNFOLDED_BAD_RECEIVED;
        ps_admm_group(s, part, count, estimates ? estimates + parts : 0,
                      llrs ? llrs + parts * (size_t)s->model.planes : 0);
        s->values += count * s->values_stride;
    }
    return UNFOLDED_OK;
}

#endif

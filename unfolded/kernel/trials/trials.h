/* Scores many PS-ADMM tables on the same vectors, for training and for searches. The reference is
 * `scores_in_torch` in unfolded/models/ps_admm/trials.py.
 *
 * A trial is one table on one vector, and each lane holds a trial. In the eigenbasis of G = H^H H,
 * an inverse is a division for any rho, so the lanes of one channel share their matrix. Everything
 * is in the units of an H at unit power. */
#ifndef UNFOLDED_TRIALS_H
#define UNFOLDED_TRIALS_H

#include <stddef.h>
#include <stdint.h>

#include "../c/demap.h"
#include "../c/layout.h"
#include "../c/simd.h"

enum { BIT_ERRORS, SOFT_ERRORS, NATS };

/* K tables on each of T vectors on each of C channels. It has a twin in structures.py. */
typedef struct {
    int64_t vectors, tables, users, layers, planes, score;
    float sharpness; /* Of the sigmoid in SOFT_ERRORS */
    float tolerance; /* If above 0, an x_0 stays once its residual is below this. */
    /* [numbers][C][T][K]: rho and the gains of each layer, and for NATS then the demapper */
    const float *values;
    int64_t numbers, number_stride, channel_stride, vector_stride, table_stride;
    const float *eigenvalues;    /* [C][U] */
    const float *eigenvectors;   /* [C][U][U][2], one in each row */
    const float *matched, *sent; /* [C][T][U][2] */
    const float *n0;             /* [C][T] */
    float *scores;               /* [C][T][K] */
} trials;

/* LANES trials on one channel. A signal is [U][2], and `planes` holds Q of them. */
typedef struct {
    int users;
    const float *eigenvalues, *eigenvectors;
    vec n0, *values;
    vec *matched, *sent, *right, *modes, *estimate, *x0, *y, *symbols, *planes;
} trial;

enum { SIGNALS = 8 }; /* Those of a trial, beside its planes */

/* `count` entries of V^H from (`analysis`), or of V from, starting at entry `first`. */
INLINE void rotate_some(const trial *t, vec *to, const vec *from, int analysis, int first, int count)
{
    const ptrdiff_t row = 2 * t->users, down = analysis ? row : 2, along = analysis ? 2 : row;
    const float *entries = t->eigenvectors + first * down;
    vec real[8], imag[8];
    UNROLLED for (int i = 0; i < count; i++) real[i] = imag[i] = splat(0);
    for (int j = 0; j < t->users; j++, entries += along) {
        const vec a = from[2 * j], b = from[2 * j + 1];
        UNROLLED for (int i = 0; i < count; i++) {
            const vec c = splat_at(entries + i * down), d = splat_at(entries + i * down + 1);
            real[i] = add_product(real[i], a, c);
            imag[i] = add_product(imag[i], b, c);
            real[i] = analysis ? add_product(real[i], b, d) : sub_product(real[i], b, d);
            imag[i] = analysis ? sub_product(imag[i], a, d) : add_product(imag[i], a, d);
        }
    }
    UNROLLED for (int i = 0; i < count; i++) {
        to[2 * (first + i)] = real[i];
        to[2 * (first + i) + 1] = imag[i];
    }
}

INLINE void rotate(const trial *t, vec *to, const vec *from, int analysis)
{
    int first = 0;
    for (; LANES == 16 && first + 8 <= t->users; first += 8)
        rotate_some(t, to, from, analysis, first, 8);
    for (; first + 4 <= t->users; first += 4) rotate_some(t, to, from, analysis, first, 4);
    for (; first < t->users; first++) rotate_some(t, to, from, analysis, first, 1);
}

/* Replaces `right` by (G + shift I)^-1 `right`. */
static void solve(const trial *t, vec shift)
{
    rotate(t, t->modes, t->right, 1);
    for (int i = 0; i < t->users; i++) {
        const vec reciprocal = 1 / (t->eigenvalues[i] + shift);
        t->modes[2 * i] *= reciprocal;
        t->modes[2 * i + 1] *= reciprocal;
    }
    rotate(t, t->right, t->modes, 0);
}

/* The x_q steps of a layer, whose rho is value number `first`. Plane q holds 2^q x_(q+1). It writes
 * the right side of the x_0 step, and returns the squared length of the x_q's move. */
INLINE vec update_planes(const trial *t, ptrdiff_t first, int planes)
{
    const vec rho = t->values[first], reciprocal = 1 / rho;
    vec gain[4], moved = splat(0);
    UNROLLED for (int q = 0; q < planes; q++) gain[q] = t->values[first + 1 + q];
    for (int i = 0; i < 2 * t->users; i++) {
        const vec target = add_product(t->x0[i], t->y[i], reciprocal);
        vec sum = t->symbols[i];
        UNROLLED for (int q = 0; q < planes; q++) {
            vec *plane = t->planes + q * 2 * t->users + i;
            const vec others = sum - *plane;
            const vec next = clip(gain[q] * (target - others), splat((float)(1 << q)));
            moved += (next - *plane) * (next - *plane) * (1.0f / (float)(1 << 2 * q));
            *plane = next;
            sum = others + next;
        }
        t->symbols[i] = sum;
        t->right[i] = add_product(t->matched[i] - t->y[i], rho, sum);
    }
    return moved;
}

/* Runs the layers from zero. `estimate` is each lane's x_0 at the layer at which it stops. */
static void unroll(const trial *t, const trials *job)
{
    const int planes = (int)job->planes;
    mask running = lane_numbers() >= 0;
    memset(t->x0, 0, sizeof(vec) * 2 * (size_t)t->users * (3 + (size_t)planes)); /* From x0 to planes */
    for (int k = 0; k < job->layers && any(running); k++) {
        const ptrdiff_t first = k * (1 + planes);
        const vec rho = t->values[first];
        vec moved = planes == 1   ? update_planes(t, first, 1)
                    : planes == 2 ? update_planes(t, first, 2)
                    : planes == 3 ? update_planes(t, first, 3)
                                  : update_planes(t, first, 4);
        solve(t, rho);
        for (int i = 0; i < 2 * t->users; i++) {
            const vec x0 = t->right[i];
            moved = add_product(moved, x0 - t->x0[i], x0 - t->x0[i]);
            t->x0[i] = x0;
            t->y[i] = add_product(t->y[i], rho, x0 - t->symbols[i]);
            t->estimate[i] = blend(running, x0, t->estimate[i]);
        }
        running &= ~(moved < job->tolerance);
    }
}

/* An idle user has sent zero, and has no bits. */
INLINE mask is_active(const trial *t, int user) { return t->sent[2 * user] != 0; }

/* The rank of the nearest level, from the highest down, in the reflected binary code. */
INLINE mask gray_code(vec x, int planes)
{
    const vec peak = splat((float)((1 << planes) - 1));
    const mask rank = to_whole((peak - 1) * 0.5f - round_down(most(least(x, peak), -peak) * 0.5f));
    return rank ^ (rank >> 1);
}

static vec bit_errors(const trial *t, int planes)
{
    mask errors = {0};
    for (int i = 0; i < 2 * t->users; i++) {
        const mask differ = gray_code(t->estimate[i], planes) ^ gray_code(t->sent[i], planes);
        for (int q = 0; q < planes; q++) errors += (differ >> q) & 1 & is_active(t, i / 2);
    }
    return to_float(errors);
}

/* The mean of sigmoid(sharpness (|error| - 1)). An error beyond the outermost level counts as 0. */
static vec soft_errors(const trial *t, int planes, float sharpness)
{
    const float peak = (float)((1 << planes) - 1);
    vec sum = splat(0);
    for (int i = 0; i < 2 * t->users; i++) {
        const vec error = t->estimate[i] - t->sent[i];
        const mask outwards = blend(error > 0, t->sent[i], -t->sent[i]) >= peak;
        const vec size = blend(is_active(t, i / 2) & ~outwards, magnitude(error), splat(0));
        sum += 1 / (1 + exponential(sharpness * (1 - size)));
    }
    return sum / (float)(2 * t->users);
}

/* The cross-entropy of the bits of one real or imaginary part. */
static vec nats_of_part(vec x, vec variance, vec sent, int planes)
{
    vec llr[MAX_PLANES], nats = splat(0);
    const mask code = gray_code(sent, planes);
    demap(x, 1 / most(least(variance, splat(1e30f)), splat(1e-6f)), 0, planes, llr);
    for (int q = 0; q < planes; q++) {
        const mask is_one = ((code >> (planes - 1 - q)) & 1) != (q > 0); /* As `label_of` */
        const vec wrongness = blend(is_one, -llr[q], llr[q]);
        nats += most(wrongness, splat(0)) + logarithm(1 + exponential(-magnitude(wrongness)));
    }
    return nats;
}

#define COEFFICIENT(name) t->values[first + offsetof(ps_admm_readout, name) / sizeof(float)]

/* The demapper of ps_admm/README.md, without its check of the residual. A `rho_scale` of zero
 * stands for the last layer's inverse. */
static vec nats(const trial *t, const trials *job)
{
    const int planes = (int)job->planes, users = t->users;
    const ptrdiff_t first = job->layers * (1 + planes);
    const float energy = 2 * (float)((1 << 2 * planes) - 1) / 3;
    const vec rho = t->values[first - 1 - planes], dual_weight = COEFFICIENT(dual_weight) / rho;
    const vec own_shift = COEFFICIENT(rho_scale) * most(t->n0 / energy, splat(1e-4f));
    const vec shift = blend(COEFFICIENT(rho_scale) > 0, own_shift, rho);
    vec *prior = t->estimate, *variance = t->y, unsettled = splat(0), sum = splat(0);
    for (int i = 0; i < 2 * users; i++) {
        prior[i] = COEFFICIENT(symbol_weight) * t->symbols[i] +
                   COEFFICIENT(estimate_weight) * t->x0[i] + dual_weight * t->y[i];
        t->right[i] = t->matched[i] + shift * prior[i];
    }
    solve(t, shift);
    for (int i = 0; i < users; i++) {
        const vec reciprocal = 1 / (t->eigenvalues[i] + shift);
        t->modes[2 * i] = t->eigenvalues[i] * reciprocal;
        t->modes[2 * i + 1] = t->modes[2 * i] * reciprocal;
    }
    for (int u = 0; u < users; u++) {
        vec bias = splat(0), noise = splat(0);
        for (int i = 0; i < users; i++) {
            const float *entry = t->eigenvectors + 2 * (i * users + u);
            const vec power = splat(entry[0] * entry[0] + entry[1] * entry[1]);
            bias = add_product(bias, power, t->modes[2 * i]);
            noise = add_product(noise, power, t->modes[2 * i + 1]);
        }
        const vec unbias = 1 / most(bias, splat(1e-6f));
        variance[u] = COEFFICIENT(noise_weight) * t->n0 * most(noise, splat(1e-9f));
        variance[u] *= unbias * unbias;
        for (int i = 2 * u; i < 2 * u + 2; i++) {
            const vec correction = blend(is_active(t, u), t->right[i] - prior[i], splat(0)) * unbias;
            unsettled = add_product(unsettled, correction, correction);
            prior[i] += correction;
        }
    }
    unsettled *= COEFFICIENT(correction_weight) / (float)users;
    for (int i = 0; i < 2 * users; i++) {
        const vec part = nats_of_part(prior[i], variance[i / 2] + unsettled, t->sent[i], planes);
        sum += blend(is_active(t, i / 2), part, splat(0));
    }
    return sum;
}

/* Lane l of to[i] gets from[places[l] + i * stride], for `count` vectors. */
INLINE void fill(vec *to, const float *from, const int64_t *places, int64_t stride, int64_t count)
{
    int same = 1, adjacent = 1;
    for (int l = 1; l < LANES; l++) {
        same &= places[l] == places[0];
        adjacent &= places[l] == places[0] + l;
    }
    if (same)
        for (int64_t i = 0; i < count; i++) to[i] = splat(from[places[0] + i * stride]);
    else if (adjacent)
        for (int64_t i = 0; i < count; i++) to[i] = load_unaligned(from + places[0] + i * stride);
    else
        for (int l = 0; l < LANES; l++)
            for (int64_t i = 0; i < count; i++)
                ((float *)to)[i * LANES + l] = from[places[l] + i * stride];
}

/* Runs `count` trials of channel c, from number `first` on. They go through the tables first. */
static void score_lanes(trial *t, const trials *job, int64_t c, int64_t first, int count)
{
    int64_t numbers[LANES], signals[LANES], values[LANES];
    int64_t vector = first / job->tables, table = first % job->tables;
    for (int l = 0; l < LANES; l++) {
        numbers[l] = c * job->vectors + vector;
        signals[l] = numbers[l] * 2 * t->users;
        values[l] = vector * job->vector_stride + table * job->table_stride;
        if (l + 1 < count && ++table == job->tables) vector++, table = 0;
    }
    fill(t->matched, job->matched, signals, 1, 2 * t->users);
    fill(t->sent, job->sent, signals, 1, 2 * t->users);
    fill(t->values, job->values + c * job->channel_stride, values, job->number_stride,
         job->numbers);
    if (job->score == NATS) fill(&t->n0, job->n0, numbers, 1, 1);
    unroll(t, job);
    const vec scores = job->score == BIT_ERRORS    ? bit_errors(t, (int)job->planes)
                       : job->score == SOFT_ERRORS ? soft_errors(t, (int)job->planes, job->sharpness)
                                                   : nats(t, job);
    memcpy(job->scores + c * job->vectors * job->tables + first, &scores,
           sizeof(float) * (size_t)count);
}

/* Scores the channels from `first` to before `last`. `workspace` is aligned to 64 bytes, and has
 * 64 bytes for each of the `numbers`, and 128 (SIGNALS + Q) for each user. */
static void score_channels(const trials *job, void *workspace, int64_t first, int64_t last)
{
    const ptrdiff_t parts = 2 * job->users;
    trial t = {.users = (int)job->users, .values = workspace};
    vec **const signals[] = {&t.matched, &t.sent, &t.right,   &t.modes, &t.estimate,
                             &t.x0,      &t.y,    &t.symbols, &t.planes};
    for (int i = 0; i <= SIGNALS; i++) *signals[i] = t.values + job->numbers + i * parts;
    for (int64_t c = first; c < last; c++) {
        const int64_t all = job->vectors * job->tables;
        t.eigenvalues = job->eigenvalues + c * job->users;
        t.eigenvectors = job->eigenvectors + c * job->users * parts;
        for (int64_t done = 0; done < all; done += LANES)
            score_lanes(&t, job, c, done, (int)(all - done < LANES ? all - done : LANES));
    }
}

#endif

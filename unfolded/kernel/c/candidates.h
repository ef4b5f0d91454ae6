/* The branches' candidates, MMSE, and what each costs. The references are branches.py and linear.py
 * in unfolded/adaptive. */
#ifndef UNFOLDED_CANDIDATES_H
#define UNFOLDED_CANDIDATES_H

#include "adaptive_layers.h"
#include "group.h"
#include "lanes.h"
#include "layout.h"
#include "simd.h"
#include "state.h"

/* A step of iterative refinement for x = (G + D)^-1 b, in the lanes that need it. An inverse with
 * large entries leaves errors along the channel's strong directions, where they cost most. */
static void refine(const state *s, const group *g, vec *x, const vec *b)
{
    const mask ill_conditioned = entry(s, s->c.ill_conditioned, 0) > 0;
    if (!any(ill_conditioned)) return;
    vec *residual = ROOM(pull), *step = ROOM(first);
    deduce(s, g, residual, b, s->gram, x);
    for (int i = 0; i < 2 * s->users; i++)
        residual[i] =
            sub_product(residual[i], entry(s, s->c.load, i / 2) * entry(s, s->c.n0, 0), x[i]);
    apply(s, g, step, s->c.inverse, residual, s->users);
    for (int i = 0; i < 2 * s->users; i++) x[i] = blend(ill_conditioned, x[i] + step[i], x[i]);
}

/* MMSE's `centre`, its unbiased estimate, and with a prior that estimate's variance. */
static void run_linear(const state *s, const group *g)
{
    const channel *c = &s->c;
    vec *correction = ROOM(image), *excess = ROOM(doubts), *variance = ROOM(linear_variance);
    if (s->has_priors) deduce(s, g, ROOM(error), ROOM(matched), s->gram, ROOM(mean));
    const vec *unexplained = s->has_priors ? ROOM(error) : ROOM(matched);
    apply(s, g, correction, c->inverse, unexplained, s->users);
    refine(s, g, correction, unexplained);
    for (int u = 0; u < s->users; u++) {
        const vec unbias = entry(s, c->unbias, u);
        UNROLLED for (int i = 2 * u; i < 2 * u + 2; i++) {
            const vec mean = s->has_priors ? ROOM(mean)[i] : splat(0);
            ROOM(centre)[i] = clip(mean + correction[i], splat(SIGNAL_LIMIT));
            ROOM(linear_t)[i] = clip(add_product(mean, correction[i], unbias), splat(SIGNAL_LIMIT));
        }
        variance[u] = entry(s, c->typical, u);
    }
    if (!s->has_priors) return;
    for (int u = 0; u < s->users; u++) {
        const vec assumed = energy_of(entry(s, c->edge, u)) * entry(s, c->uncertainty, u);
        excess[u] = ROOM(spread)[2 * u] + ROOM(spread)[2 * u + 1] - assumed;
    }
    apply_leaks(s, ROOM(variance), c->leaks + s->im, excess);
    for (int u = 0; u < s->users; u++) {
        const vec lowest = most(entry(s, c->alone, u), splat(1e-6f));
        variance[u] = least(most(variance[u] + ROOM(variance)[u], lowest), splat(1e18f));
    }
}

/* The cost of t's decisions, and their `distance` from MMSE's centre. An idle user adds nothing. */
static vec cost_of(const state *s, const group *g, const vec *t, vec *distance)
{
    vec *error = ROOM(error), *image = ROOM(image);
    vec loaded = splat(0), flat = splat(0), sums[2] = {splat(0), splat(0)};
    for (int u = 0; u < s->users; u++) {
        const vec edge = entry(s, s->c.edge, u), x = decide(t[2 * u], edge),
                  y = decide(t[2 * u + 1], edge);
        const vec a = error[2 * u] = x - ROOM(centre)[2 * u],
                  b = error[2 * u + 1] = y - ROOM(centre)[2 * u + 1];
        loaded = add_product(loaded, entry(s, s->c.load, u), add_product(a * a, b, b));
        flat = add_product(flat, entry(s, s->c.flat, u), add_product(x * x, y, y));
    }
    apply(s, g, image, s->gram, error, s->users);
    for (int i = 0; i < 2 * s->users; i += 2)
        UNROLLED for (int part = 0; part < 2; part++)
            sums[part] = add_product(sums[part], error[i + part], image[i + part]);
    const vec sum = (sums[0] + sums[1]) / entry(s, s->c.n0, 0) + loaded;
    *distance = most(least(sum, splat(MOST_COST)), splat(0));
    return *distance - flat;
}

/* |r - H x|^2 for the decisions of each candidate, less that of candidate 0, whose decisions are
 * `first`. With e = x - first, that is e^H (G e - 2 pull). Returns the least of them. */
static vec measure_misfits(const state *s, const group *g)
{
    vec *first = ROOM(first), *pull = ROOM(pull), *e = ROOM(error), *misfits = ROOM(misfits);
    vec lowest = misfits[0] = splat(0);
    for (int i = 0; i < 2 * s->users; i++)
        first[i] = decide(ROOM(t)[i], entry(s, s->c.edge, i / 2));
    deduce(s, g, pull, ROOM(matched), s->gram, first);
    for (int i = 0; i < 2 * s->users; i++) pull[i] += pull[i];
    for (int n = 1; n < kept_layers(s) * s->model.branches; n++) {
        mask differs = {0};
        for (int i = 0; i < 2 * s->users; i++) {
            e[i] = decide(candidate(s, n)[i], entry(s, s->c.edge, i / 2)) - first[i];
            differs |= e[i] != 0;
        }
        vec sum = splat(0);
        if (any(differs)) {
            deduce(s, g, ROOM(image), pull, s->gram, e);
            for (int i = 0; i < 2 * s->users; i++) sum = sub_product(sum, e[i], ROOM(image)[i]);
        }
        misfits[n] = sum;
        lowest = least(sum, lowest);
    }
    return lowest;
}

/* The first candidate whose decisions fit best. */
static void pick_best(const state *s, vec *to, vec lowest)
{
    for (int n = kept_layers(s) * s->model.branches - 1; n >= 0; n--) {
        const mask best = ROOM(misfits)[n] == lowest;
        for (int i = 0; any(best) && i < 2 * s->users; i++)
            to[i] = blend(best, candidate(s, n)[i], to[i]);
    }
}

/* From 0 for a user far from any decision boundary, to 2 for one on two of them. */
INLINE vec doubt(const state *s, vec real, vec imag, int u)
{
    const vec confidence = entry(s, s->c.confidence, u), edge = entry(s, s->c.edge, u);
    const vec slope = add_product(splat(1), splat(s->table.doubt_sharpness), confidence);
    const vec a = clip(slope * (real - boundary(real, edge)), splat(1));
    const vec b = clip(slope * (imag - boundary(imag, edge)), splat(1));
    return blend(confidence > 0, sub_product(sub_product(splat(2), a, a), b, b), splat(0));
}

/* Replaces the first candidate by the mean of all, weighted by how well each fits, and gives the
 * variance of their t. The misfits become the weights. */
static void average(const state *s, vec *scatter)
{
    const adaptive_table *c = &s->table;
    const int count = kept_layers(s) * s->model.branches;
    vec *t = ROOM(t), *weights = ROOM(misfits), unsure = splat(0), sum = splat(0);
    for (int u = 0; u < s->users; u++) unsure += doubt(s, t[2 * u], t[2 * u + 1], u);
    const vec scale = -c->temper / entry(s, s->c.n0, 0) / (1 + c->thaw * unsure);
    vec top = weights[0] = c->anchor * unsure;
    for (int n = 1; n < count; n++) {
        weights[n] *= scale;
        top = most(weights[n], top);
    }
    for (int n = 0; n < count; n++) {
        weights[n] = exponential(most(weights[n] - top, splat(-40)));
        sum += weights[n];
    }
    for (int n = 0; n < count; n++) weights[n] /= sum;
    for (int u = 0; u < s->users; u++) {
        vec real = splat(0), imag = splat(0), squares = splat(0);
        for (int n = 0; n < count; n++) {
            real = add_product(real, weights[n], candidate(s, n)[2 * u]);
            imag = add_product(imag, weights[n], candidate(s, n)[2 * u + 1]);
        }
        for (int n = 0; n < count; n++) {
            const vec a = candidate(s, n)[2 * u] - real, b = candidate(s, n)[2 * u + 1] - imag;
            squares = add_product(squares, weights[n], add_product(a * a, b, b));
        }
        t[2 * u] = real;
        t[2 * u + 1] = imag;
        scatter[u] = squares;
    }
}

/* ---- The list: for each bit, the least cost of a candidate in which it is 0, and 1 ---- */

/* A part's entries in the list: two for each plane. */
INLINE vec *minima_of(const state *s, int part)
{
    return ROOM(minima) + 2 * s->model.planes * part;
}

/* Enters one part of a candidate. Its bits are its sign, and its side of each successive fold. */
INLINE void enter_part(vec *minima, vec level, vec edge, vec cost, int planes)
{
    vec half = edge + 2;
    UNROLLED for (int q = 0; q < planes; q++) {
        const mask one = level < 0;
        minima[2 * q] = blend(one, minima[2 * q], least(cost, minima[2 * q]));
        minima[2 * q + 1] = blend(one, least(cost, minima[2 * q + 1]), minima[2 * q + 1]);
        half *= 0.5f;
        level = half - magnitude(level);
    }
}

/* Lowers the list's `minima` to `cost` for each bit of t's decisions. */
static void enter_candidate(const state *s, const vec *t, vec cost)
{
    for (int i = 0; i < 2 * s->users; i++) {
        const vec edge = entry(s, s->c.edge, i / 2);
        enter_part(minima_of(s, i), decide(t[i], edge), edge, cost, s->model.planes);
    }
}

#endif

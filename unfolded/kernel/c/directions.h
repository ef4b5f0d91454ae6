/* Pivoted Cholesky factors of an inverse. The branches' dither follows the weakest directions, and
 * the search the strongest. Each lane of an own state has its own pivots. */
#ifndef UNFOLDED_DIRECTIONS_H
#define UNFOLDED_DIRECTIONS_H

#include <math.h>
#include <stddef.h>

#include "algebra.h"
#include "lanes.h"
#include "simd.h"
#include "state.h"

/* Users that priors have decided hardly correlate. Products of such entries would be denormal. */
INLINE vec without_dust(vec x) { return blend(magnitude(x) < 1e-15f, splat(0), x); }

/* Column `rank` of the factor of scale * D W D, for D = diag(weights) or I, goes into `spare`. It
 * belongs to the user `pivot`, and is multiplied by `reciprocal`. `left` is the diagonal that
 * remains, and loses this column's squares. */
static void next_direction(const state *s, const float *w, const float *weights, vec scale,
                           mask pivot, vec reciprocal, int rank, float *left)
{
    const ptrdiff_t im = s->im;
    float *column = COLUMN(s->spare, rank);
    if (weights) scale *= entry_of(s, weights, pivot);
    const mask places = pivot * (int)s->ld + lane_numbers();
    EACH_VECTOR (i)
        for (ptrdiff_t at = i; at < 2 * im; at += im) {
            const vec own = is_own(s) ? gather(w + at, places) : AT(COLUMN(w, pivot[0]) + at);
            AT(column + at) = own * (weights ? scale * AT(weights + i) : scale);
        }
    for (int k = 0; k < rank; k++) {
        const float *done = COLUMN(s->spare, k);
        const vec c = entry_of(s, done, pivot), d = entry_of(s, done + im, pivot);
        EACH_VECTOR (i) {
            const vec a = AT(done + i), b = AT(done + im + i);
            AT(column + i) = sub_product(sub_product(AT(column + i), a, c), b, d);
            AT(column + im + i) = add_product(sub_product(AT(column + im + i), b, c), a, d);
        }
    }
    EACH_VECTOR (i) {
        const vec a = AT(column + i) = without_dust(AT(column + i) * reciprocal);
        const vec b = AT(column + im + i) = without_dust(AT(column + im + i) * reciprocal);
        AT(left + i) -= a * a + b * b;
    }
}

/* Sets the entry of the user `pivot`. */
INLINE void put_at(const state *s, float *x, mask pivot, float value)
{
    if (!is_own(s)) x[pivot[0]] = value;
    else
        EACH_VECTOR (i) AT(x + i) = blend(pivot == i / LANES, splat(value), AT(x + i));
}

/* Each branch's d, from the inverse W at unit column power. */
static void form_dither(const state *s, const float *w)
{
    static const double radicands[DIRECTIONS] = {1.25, 2,  3,  7,  11, 13, 17, 19,
                                                 23,   29, 31, 37, 41, 43, 47, 53};
    const channel *c = &s->c;
    const int branches = s->model.branches;
    float *left = s->work, radii[MAX_BRANCHES];
    vec first = splat(0);
    clear(s, c->dither, branches);
    for (int j = 1; j < branches; j++) radii[j] = powf((float)j, s->table.reach);
    copy_diagonal(s, left, w);
    EACH_VECTOR (i) AT(left + i) *= AT(c->weights + i) * AT(c->weights + i);
    for (int rank = 0; rank < DIRECTIONS && rank < s->users; rank++) {
        vec largest = entry(s, left, 0);
        mask pivot = {0};
        for (int u = 1; u < s->users; u++) {
            const mask larger = entry(s, left, u) > largest;
            largest = blend(larger, entry(s, left, u), largest);
            pivot = choose(larger, u, pivot);
        }
        if (!rank) first = largest;
        const mask usable = largest > 1e-5f * first;
        if (!any(usable)) break;
        const vec reciprocal = blend(usable, 1 / root(largest), splat(0));
        next_direction(s, w, c->weights, splat(1), pivot, reciprocal, rank, left);
        put_at(s, left, pivot, 0);

        const double turns = sqrt(radicands[rank]) + (rank ? 0 : 0.5);
        const float angle = (float)(6.283185307179586 * (turns - (int)turns));
        const float cosine = cosf(angle), sine = sinf(angle), *column = COLUMN(s->spare, rank);
        const vec deviation = root(AT(c->n0));
        float real = powf((float)(rank + 1), -s->table.falloff), imag = 0;
        for (int j = 1; j < branches; j++) {
            const float turned = real * cosine - imag * sine;
            imag = real * sine + imag * cosine;
            real = turned;
            const vec x = deviation * (radii[j] * real), y = deviation * (radii[j] * imag);
            float *d = COLUMN(c->dither, j);
            EACH_VECTOR (i) {
                const vec a = AT(column + i), b = AT(column + s->im + i);
                AT(d + i) = sub_product(add_product(AT(d + i), a, x), b, y);
                AT(d + s->im + i) = add_product(add_product(AT(d + s->im + i), b, x), a, y);
            }
        }
    }
}

/* The search's `order` of users, the `sharpness` 1/variance of each step, and in column i of
 * `response` how the estimates of later steps follow a decision in step i. */
static void order_search(const state *s)
{
    const channel *c = &s->c;
    const vec n0 = AT(c->n0);
    float *left = s->work, *lowest = s->work + s->im;
    copy_diagonal(s, left, c->inverse);
    EACH_VECTOR (i) {
        AT(left + i) *= n0;
        AT(lowest + i) = 1 / (AT(c->powers + i) / n0 + AT(c->load + i));
    }
    for (int rank = 0; rank < s->users; rank++) {
        vec smallest = splat(INFINITY);
        mask pivot = {0};
        for (int u = 0; u < s->users; u++) {
            const vec spread = most(entry(s, left, u), entry(s, lowest, u));
            const mask smaller = spread < smallest;
            smallest = blend(smaller, spread, smallest);
            pivot = choose(smaller, u, pivot);
        }
        next_direction(s, c->inverse, 0, n0, pivot, 1 / root(smallest), rank, left);
        put_at(s, lowest, pivot, INFINITY);
        put(s, c->order, rank, to_float(pivot));
        put(s, c->sharpness, rank, 1 / smallest);
    }
    for (int i = 0; i < s->users; i++) {
        const vec scale = root(entry(s, c->sharpness, i));
        for (int j = i + 1; j < s->users; j++) {
            const mask user = to_whole(entry(s, c->order, j));
            for (ptrdiff_t part = 0; part <= s->im; part += s->im)
                put(s, COLUMN(c->response, i) + part, j,
                    scale * entry_of(s, COLUMN(s->spare, i) + part, user));
        }
    }
}

#endif

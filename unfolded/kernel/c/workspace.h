/* Where each array lies in a workspace. Only unfolded.c includes this. */
#ifndef UNFOLDED_WORKSPACE_H
#define UNFOLDED_WORKSPACE_H

#include <stddef.h>
#include <stdint.h>

#include "state.h"
#include "unfolded.h"

enum { ALIGNMENT = 64, WIDEST_LANES = 16 };

static size_t round_up(size_t n, size_t step) { return (n + step - 1) / step * step; }

/* The state lies at a workspace's first aligned address. */
static state *state_in(const void *workspace)
{
    return (state *)((uintptr_t)workspace + -(uintptr_t)workspace % ALIGNMENT);
}

/* Hands out floats from `base` on. Without a base, it only counts them. */
typedef struct {
    float *base;
    size_t used;
} arena;

static float *take(arena *a, ptrdiff_t floats)
{
    a->used += (size_t)floats;
    return a->base ? a->base + a->used - floats : 0;
}

size_t unfolded_place_channel(state *s, float *record)
{
    arena a = {record, 0};
    channel *c = &s->c;
    const ptrdiff_t real = s->im, matrix = s->users * s->ld, one = s->padded ? real : s->step;
    float **const numbers[] = {&c->unit, &c->n0, &c->count, &c->ill_conditioned};
    float **const reals[] = {
        &c->planes,    &c->edge,           &c->weights,   &c->powers,    &c->uncertainty,
        &c->variance,  &c->confidence,     &c->blur,      c->traits,     c->traits + 1,
        c->traits + 2, &c->least_variance, &c->unbias,    &c->typical,   &c->alone,
        &c->load,      &c->flat,           c->steady,     c->steady + 1, c->steady + 2,
        c->steady + 3, c->steady + 4,      &c->order,     &c->sharpness,
    };
    for (size_t i = 0; i < sizeof numbers / sizeof *numbers; i++) *numbers[i] = take(&a, one);
    for (size_t i = 0; i < sizeof reals / sizeof *reals; i++) *reals[i] = take(&a, real);
    s->adjoint = take(&a, s->antennas * s->ld);
    s->gram = take(&a, matrix);
    c->leaks = take(&a, matrix);
    c->inverse = take(&a, s->linear ? matrix : 0);
    c->filter = take(&a, s->layered ? matrix : 0);
    c->coupling = take(&a, s->layered ? matrix : 0);
    c->coefficients = take(&a, s->model.layers * COEFFICIENTS * real);
    c->dither = take(&a, s->model.branches > 1 ? s->model.branches * s->ld : 0);
    c->response = take(&a, s->paths ? matrix : 0);
    return a.used;
}

/* Points the arrays of `room` into the arena. */
static void place_group(state *s, arena *a, int lanes)
{
    group_room *g = &s->room;
    const ptrdiff_t real = s->users * lanes, signal = 2 * real, bits = s->model.planes * signal;
    const int candidates = s->model.branches > 1 ? KEPT_LAYERS * s->model.branches : 1;
    const int slots = !s->paths ? 0 : s->paths <= FEW_PATHS ? FEW_PATHS : MAX_PATHS;
    float **const signals[] = {
        &g->matched, &g->z,      &g->p,        &g->next,      &g->image, &g->first,  &g->error,
        &g->pull,    &g->centre, &g->linear_t, &g->estimates, &g->mean,  &g->spread, &g->certainty,
    };
    for (size_t i = 0; i < sizeof signals / sizeof *signals; i++) *signals[i] = take(a, signal);
    g->linear_variance = take(a, real);
    g->variance = take(a, real);
    g->doubts = take(a, real);
    g->outputs = take(a, GUARD_OUTPUTS * real);
    g->llrs = take(a, bits);
    g->t = take(a, candidates * signal);
    g->received = take(a, 2 * s->antennas * lanes);
    g->misfits = take(a, candidates * lanes);
    g->minima = take(a, 2 * bits);
    g->keys = take(a, 2 * slots * lanes);
    g->paths = take(a, 2 * slots * signal);
    g->history = take(a, slots * real);
    g->prior = take(a, bits);
    g->coefficients = take(a, COEFFICIENTS * real);
}

/* Points PS-ADMM's arrays into the arena. */
static void place_ps_admm(state *s, arena *a)
{
    float **const matrices[] = {&s->gram, &s->filter, &s->analysis, &s->synthesis};
    float **const columns[] = {&s->unbias, &s->noise, &s->diagonal, &s->beside};
    for (int i = 0; i < 4; i++) {
        *matrices[i] = take(a, s->users * s->ld);
        *columns[i] = take(a, s->ld);
    }
    s->adjoint = take(a, s->antennas * s->ld);
    s->pivots = take(a, s->model.layers * s->ld);
    s->matched = take(a, GROUP * s->ld);
    s->work = take(a, 9 * GROUP * s->ld);
    s->inverses = s->inverse_count > 1 ? take(a, s->inverse_count * s->users * s->ld) : s->analysis;
    s->llrs = take(a, s->model.planes * GROUP * s->ld);
}

/* The same with a channel in each lane. */
static void place_ps_admm_lanes(state *s, arena *a, int has_covariance)
{
    lane_room *l = &s->lane;
    const ptrdiff_t real = s->im, signal = s->ld, square = s->users * real;
    const ptrdiff_t antennas = s->antennas, received = 2 * antennas * s->step;
    const ptrdiff_t slots = s->inverse_count + 1, llrs = s->model.planes * signal;
    l->h = take(a, antennas * signal);
    l->gram = take(a, square);
    l->basis = take(a, 2 * square);
    l->shifts = take(a, slots * s->step);
    l->solvers = take(a, slots * (square > signal ? square : signal));
    l->steps = take(a, s->model.layers * (2 + s->model.planes) * s->step);
    l->active = take(a, real);
    l->unbias = take(a, real);
    l->noise = take(a, real);
    l->received = take(a, LANE_VECTORS * received);
    l->signals = take(a, LANE_VECTORS * (LANE_SIGNALS * signal + llrs));
    l->output = take(a, llrs > received ? llrs : received);
    l->whiteners = (double *)take(a, has_covariance * 4 * antennas * (antennas + 1) * s->step);
    s->staged = take(a, has_covariance * 2 * antennas * (s->users + LANE_VECTORS));
}

/* Places the arrays after `base`, if there is one, and returns the bytes that all of it takes. */
static size_t lay_out(state *s, char *base, int lanes, int has_covariance)
{
    const size_t head = round_up(sizeof *s, ALIGNMENT);
    const size_t bytes = round_up((size_t)(s->users + s->model.layers), ALIGNMENT);
    const ptrdiff_t antennas = s->antennas;
    arena a = {base ? (float *)(base + head + bytes) : 0, 0};
    s->orders = base ? (unsigned char *)base + head : 0;
    s->inverse_of = base ? s->orders + s->users : 0;
    if (IS_PS_ADMM(s->model.kind) && !s->padded) {
        place_ps_admm_lanes(s, &a, has_covariance);
        return head + bytes + sizeof(float) * a.used;
    }
    s->shifts = take(&a, s->ld);
    s->spare = take(&a, s->users * s->ld);
    if (IS_PS_ADMM(s->model.kind)) {
        place_ps_admm(s, &a);
    } else {
        s->work = take(&a, 2 * s->ld);
        s->record = take(&a, 0);
        s->record_size =
            round_up(unfolded_place_channel(s, s->record) / (size_t)s->step, (size_t)lanes);
        take(&a, (ptrdiff_t)s->record_size * s->step);
        s->views = take(&a, s->padded ? 0 : (ptrdiff_t)s->record_size * lanes);
        place_group(s, &a, lanes);
    }
    s->whitener = (double *)take(&a, has_covariance ? 4 * antennas * (antennas + 1) : 0);
    const int twice = has_covariance && !IS_PS_ADMM(s->model.kind);
    s->staged = take(&a, 2 * antennas * (twice ? 2 * s->step * s->users : s->users + GROUP));
    return head + bytes + sizeof(float) * a.used;
}

#endif

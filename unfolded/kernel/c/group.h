/* A group of vectors, one in each lane, and its products with the channel's matrices.
 *
 * In an own state each lane has its own channel, and otherwise all lanes share one. A signal is
 * two vectors for each user, its real and its imaginary part. Every sum runs in one order in all
 * forms, so a vector's result does not depend on its neighbours. */
#ifndef UNFOLDED_GROUP_H
#define UNFOLDED_GROUP_H

#include <stddef.h>

#include "lanes.h"
#include "simd.h"
#include "state.h"
#include "unfolded.h"

#define SIGNAL_LIMIT 1048576.0f
#define MOST_COST 1e30f
#define ROOM(name) ((vec *)s->room.name)

/* The lanes in use, and where their results go. Lane l is vector `vector` of channel `channel`,
 * moved on by l channels in an own state and by l vectors otherwise. */
typedef struct {
    const unfolded_batch *batch;
    size_t channel, vector;
    int lanes;
} group;

enum { TILE = 4, MANY_USERS = 8 };

/* A channel's number, as `entry` gives it, where `own` is known when compiling. */
INLINE vec number_at(const float *x, int own) { return own ? AT(x) : splat_at(x); }

/* Adds the three real products of (a + ib)(c + id) to `partial`. */
INLINE void add_three(vec *partial, vec a, vec b, vec c, vec d)
{
    partial[0] = add_product(partial[0], a, c);
    partial[1] = add_product(partial[1], b, d);
    partial[2] = add_product(partial[2], a + b, c + d);
}

/* Subtracts the complex number that such `partial` products make from `sum`. */
INLINE void subtract_three(vec *sum, const vec *partial)
{
    sum[0] += partial[1] - partial[0];
    sum[1] += partial[0] + partial[1] - partial[2];
}

/* Subtracts A x from `rows` complex sums, where `a` is the first of those rows. From MANY_USERS on,
 * a complex product takes three real ones, as Karatsuba's does. */
INLINE void subtract_rows(const state *s, vec *sums, const float *a, const vec *x, int depth,
                          int rows, int own, int many)
{
    const ptrdiff_t im = s->im, ld = s->ld, step = own ? LANES : 1;
    vec partial[TILE][3];
    UNROLLED for (int i = 0; i < rows; i++)
        partial[i][0] = partial[i][1] = partial[i][2] = splat(0);
    for (const vec *stop = x + 2 * depth; x < stop; x += 2, a += ld) {
        UNROLLED for (int i = 0; i < rows; i++) {
            const vec real = number_at(a + i * step, own), imag = number_at(a + im + i * step, own);
            vec *sum = sums + 2 * i;
            if (many) {
                add_three(partial[i], real, imag, x[0], x[1]);
            } else {
                sum[0] = add_product(sub_product(sum[0], real, x[0]), imag, x[1]);
                sum[1] = sub_product(sub_product(sum[1], imag, x[0]), real, x[1]);
            }
        }
    }
    UNROLLED for (int i = 0; i < rows; i++)
        if (many) subtract_three(sums + 2 * i, partial[i]);
}

/* Runs `statement` for tiles of `rows` users from `u` on, with `own` and `many` as constants. */
#define EACH_TILE(statement)                                               \
    do {                                                                   \
        if (is_own(s) && s->users < MANY_USERS) TILES_OF(1, 0, statement); \
        else if (is_own(s)) TILES_OF(1, 1, statement);                     \
        else if (s->users < MANY_USERS) TILES_OF(0, 0, statement);         \
        else TILES_OF(0, 1, statement);                                    \
    } while (0)
#define TILES_OF(are_own, are_many, statement)                                        \
    do {                                                                              \
        const int own = are_own, many = are_many;                                     \
        const int tile = many && LANES < 16 ? 3 : TILE; /* What the registers hold */ \
        ptrdiff_t u = 0;                                                              \
        for (; u + tile <= s->users; u += tile) {                                     \
            const int rows = tile;                                                    \
            statement;                                                                \
        }                                                                             \
        if ((!many || tile == 3) && u + 2 <= s->users) {                              \
            const int rows = 2;                                                       \
            statement;                                                                \
            u += 2;                                                                   \
        }                                                                             \
        for (; u < s->users; u++) {                                                   \
            const int rows = 1;                                                       \
            statement;                                                                \
        }                                                                             \
    } while (0)

/* For `rows` users from `u` on: to = from - A x, or A x if `from` is null. */
INLINE void apply_rows(const state *s, vec *to, const vec *from, const float *a, const vec *x,
                       int depth, ptrdiff_t u, int rows, int own, int many)
{
    vec sums[2 * TILE];
    UNROLLED for (int i = 0; i < 2 * rows; i++) sums[i] = from ? from[2 * u + i] : splat(0);
    subtract_rows(s, sums, a + u * (own ? LANES : 1), x, depth, rows, own, many);
    UNROLLED for (int i = 0; i < 2 * rows; i++) to[2 * u + i] = from ? sums[i] : -sums[i];
}

/* Whether so few lanes are in use that a product is quicker with users in the lanes. */
INLINE int is_sparse(const state *s, const group *g)
{
    return s->padded && s->users >= MANY_USERS && g->lanes * s->im <= s->users * LANES / 3;
}

/* A lone vector, whose entry j has its parts at real[j * step] and imag[j * step]. */
typedef struct {
    const float *real, *imag;
    ptrdiff_t step;
} lone_vector;

/* `rows` vectors of users of the column -A x, summed as `subtract_rows` does. */
INLINE void lone_rows(const state *s, float *to, const float *a, lone_vector x, int depth, int rows)
{
    const ptrdiff_t im = s->im, ld = s->ld;
    vec partial[TILE][3];
    UNROLLED for (int i = 0; i < rows; i++)
        partial[i][0] = partial[i][1] = partial[i][2] = splat(0);
    for (int j = 0; j < depth; j++, a += ld) {
        const vec real = splat_at(x.real + j * x.step), imag = splat_at(x.imag + j * x.step);
        UNROLLED for (int i = 0; i < rows; i++)
            add_three(partial[i], AT(a + i * LANES), AT(a + im + i * LANES), real, imag);
    }
    UNROLLED for (int i = 0; i < rows; i++) {
        vec sums[2] = {splat(0), splat(0)};
        subtract_three(sums, partial[i]);
        AT(to + i * LANES) = sums[0];
        AT(to + im + i * LANES) = sums[1];
    }
}

/* Sets the column `to` to -A x, with users in the lanes. */
static void negated_product(const state *s, float *to, const float *a, lone_vector x, int depth)
{
    const int tile = LANES < 16 ? 2 : TILE; /* What the registers hold */
    ptrdiff_t first = 0;
    for (; first + tile * LANES <= s->im; first += tile * LANES)
        lone_rows(s, to + first, a + first, x, depth, tile);
    for (; first < s->im; first += LANES) lone_rows(s, to + first, a + first, x, depth, 1);
}

/* The vector in one lane of a signal. */
INLINE lone_vector lane_of(const vec *signal, int lane)
{
    return (lone_vector){(const float *)signal + lane, (const float *)(signal + 1) + lane, 2 * LANES};
}

/* Sets one lane of a signal's part. Lane 0 comes first, and also fills those not in use. */
INLINE void set_lane(vec *part, int lane, vec value)
{
    *part = lane ? blend(lane_numbers() == lane, value, *part) : value;
}

/* As `apply_rows` for all users, one lane after another. It overwrites `work`. */
static void apply_sparse(const state *s, const group *g, vec *to, const vec *from, const float *a,
                         const vec *x, int depth)
{
    for (int lane = 0; lane < g->lanes; lane++) {
        negated_product(s, s->work, a, lane_of(x, lane), depth);
        for (int i = 0; i < 2 * s->users; i++) {
            const vec negated = splat(s->work[(i & 1) * s->im + (i >> 1)]);
            set_lane(to + i, lane, from ? from[i] + negated : -negated);
        }
    }
}

/* to = A x, for `depth` columns of A. */
static void apply(const state *s, const group *g, vec *to, const float *a, const vec *x, int depth)
{
    if (is_sparse(s, g)) apply_sparse(s, g, to, 0, a, x, depth);
    else EACH_TILE(apply_rows(s, to, 0, a, x, depth, u, rows, own, many));
}

/* to = from - A x. */
static void deduce(const state *s, const group *g, vec *to, const vec *from, const float *a,
                   const vec *x)
{
    if (is_sparse(s, g)) apply_sparse(s, g, to, from, a, x, s->users);
    else if (from) EACH_TILE(apply_rows(s, to, from, a, x, s->users, u, rows, own, many));
}

/* `apply_leaks` for `rows` users from `u` on. */
INLINE void leak_rows(const state *s, vec *to, const float *leaks, const vec *x, ptrdiff_t u,
                      int rows, int own)
{
    vec sums[TILE];
    UNROLLED for (int i = 0; i < rows; i++) sums[i] = splat(0);
    for (int v = 0; v < s->users; v++, leaks += s->ld)
        UNROLLED for (int i = 0; i < rows; i++)
            sums[i] =
                add_product(sums[i], number_at(leaks + (u + i) * (own ? LANES : 1), own), x[v]);
    UNROLLED for (int i = 0; i < rows; i++) to[u + i] = sums[i];
}

/* to = L x, where all three are real. */
static void apply_leaks(const state *s, vec *to, const float *leaks, const vec *x)
{
    EACH_TILE(leak_rows(s, to, leaks, x, u, rows, own));
}

/* The decision boundary nearest to t. Floats as large as this constant are even. */
INLINE vec boundary(vec t, vec edge) { return clip(t, edge) + 25165824.0f - 25165824.0f; }

/* The nearest level. */
INLINE vec decide(vec t, vec edge)
{
    return add_product(splat(1), splat(2), round_down(clip(t, edge + 1) * 0.5f));
}

/* 1 for an active user, and 0 for an idle one. */
INLINE vec activity(const state *s, int u)
{
    return blend(entry(s, s->c.weights, u) > 0, splat(1), splat(0));
}

#endif

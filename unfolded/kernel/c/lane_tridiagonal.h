/* G = Q T Q^H as in tridiagonal.h, with a channel in each lane. Q leaves the first user alone, so
 * only its other rows and columns are stored. */
#ifndef UNFOLDED_LANE_TRIDIAGONAL_H
#define UNFOLDED_LANE_TRIDIAGONAL_H

#include <stddef.h>

#include "lane_algebra.h"
#include "simd.h"
#include "state.h"

/* Multiplies `count` complex numbers by c + i d. */
INLINE void turn(vec *to, const vec *x, int count, vec c, vec d)
{
    for (int i = 0; i < 2 * count; i += 2) {
        const vec a = x[i], b = x[i + 1];
        to[i] = sub_product(a * c, b, d);
        to[i + 1] = add_product(a * d, b, c);
    }
}

/* Writes the v and tau of I - tau v v^H, whose adjoint maps the `count` entries below the packed
 * diagonal entry `corner` onto the first axis. Returns the length that they then have there. */
INLINE vec lane_reflector(vec *v, vec *tau, const vec *corner, ptrdiff_t ld, int count)
{
    vec sums[2] = {splat(0), splat(0)};
    for (int i = 0; i < count; i++) {
        const vec plus = corner[(i + 1) * ld], minus = corner[i + 1];
        v[2 * i] = (plus + minus) * 0.5f;
        v[2 * i + 1] = (plus - minus) * 0.5f;
        sums[0] = add_product(sums[0], plus, plus);
        sums[1] = add_product(sums[1], minus, minus);
    }
    const vec squares = (sums[0] + sums[1]) * 0.5f;
    const mask reflects = squares > 1e-30f;
    const vec norm = root(blend(reflects, squares, splat(1)));
    const vec length = blend(v[0] < 0, norm, -norm), gap = v[0] - length, imag = v[1];
    const vec scale = 1 / add_product(gap * gap, imag, imag);
    const vec reciprocal = blend(reflects, -1 / length, splat(0));
    tau[0] = gap * reciprocal;
    tau[1] = imag * reciprocal;
    turn(v + 2, v + 2, count - 1, gap * scale, -imag * scale);
    v[0] = splat(1);
    v[1] = splat(0);
    return blend(reflects, length, splat(0));
}

/* Applies a reflection to both sides of a packed A: A -= v w^H + w v^H. */
INLINE void reflect_packed(vec *a, ptrdiff_t ld, int size, const vec *v, const vec *tau)
{
    vec image[2 * LANE_USERS], left[4 * LANE_USERS], right[4 * LANE_USERS];
    vec sums[2] = {splat(0), splat(0)}; /* v^H A v */
    times_packed(image, a, ld, size, v);
    for (int i = 0; i < 2 * size; i += 2) {
        sums[0] = add_product(sums[0], v[i], image[i]);
        sums[1] = add_product(sums[1], v[i + 1], image[i + 1]);
    }
    const vec half = (sums[0] + sums[1]) * (0.5f * add_product(tau[0] * tau[0], tau[1], tau[1]));
    for (int i = 0; i < 2 * size; i += 2) {
        vec w[2], *l = left + 2 * i, *r = right + 2 * i;
        turn(w, image + i, 1, tau[0], tau[1]);
        const vec real = sub_product(w[0], half, v[i]), imag = sub_product(w[1], half, v[i + 1]);
        l[0] = v[i], l[1] = v[i + 1], l[2] = real, l[3] = imag;
        r[0] = real - imag, r[1] = real + imag, r[2] = l[0] - l[1], r[3] = l[0] + l[1];
    }
    subtract_outer(a, ld, size, size, left, right, 4);
}

/* Extends a unitary matrix by a first row and column at `q`, and applies a reflection to it. */
INLINE void reflect_basis(vec *q, ptrdiff_t ld, int size, const vec *v, const vec *tau)
{
    vec w[2 * LANE_USERS], left[2 * LANE_USERS], right[4 * LANE_USERS];
    times_adjoint(w, q + ld + 2, ld, size - 1, size - 1, v + 2, 2);
    turn(left, v, size, tau[0], tau[1]);
    for (int j = 0; j < 2 * (size - 1); j += 2) {
        right[2 * j] = right[2 * j + 3] = w[j];
        right[2 * j + 1] = w[j + 1];
        right[2 * j + 2] = -w[j + 1];
        q[j + 2] = q[j + 3] = splat(0);
    }
    for (int i = 0; i < size; i++) q[i * ld] = -left[2 * i], q[i * ld + 1] = -left[2 * i + 1];
    q[0] += 1;
    subtract_outer(q + 2, ld, size, 2 * (size - 1), left, right, 2);
}

/* Reduces the packed G, which it overwrites. `t` gets each row's entry beside and on the diagonal.
 * `room` has space for users^2 vectors. */
static void tridiagonalize_lanes(vec *q, vec *t, vec *g, vec *room, int users)
{
    vec tau[LANE_USERS][2], *v = room;
    t[0] = splat(0);
    t[1] = g[0];
    for (int next = 1; next < users; v += 2 * (users - next++)) {
        vec *rest = g + next * (users + 1);
        t[2 * next] = lane_reflector(v, tau[next], rest - users - 1, users, users - next);
        if (next + 1 < users) reflect_packed(rest, users, users - next, v, tau[next]);
        t[2 * next + 1] = *rest;
    }
    const ptrdiff_t ld = 2 * (users - 1);
    for (int next = users - 1; next > 0; next--) {
        v -= 2 * (users - next);
        reflect_basis(q + (next - 1) * (ld + 2), ld, users - next, v, tau[next]);
    }
}

/* T + shift I = L D L^T for `count` shifts side by side, so that their divisions overlap. Each
 * gets, row by row, the entry of L beside the diagonal, and 1 / D. No exact pivot is below the
 * shift, so none is let fall there by rounding. */
static void eliminate_lanes(vec *pivots, const vec *t, int users, const vec *shifts, int count)
{
    for (int i = 0; i < 2 * users; i += 2)
        for (int k = 0; k < count; k++) {
            vec *row = pivots + 2 * k * users + i;
            row[0] = i ? t[i] * row[-1] : splat(0);
            row[1] = 1 / most(sub_product(t[i + 1] + shifts[k], row[0], t[i]), shifts[k]);
        }
}

/* x = (T + shift I)^-1 x. */
INLINE void substitute_lanes(vec *x, const vec *pivots, int users)
{
    vec real = x[0], imag = x[1];
    for (int i = 2; i < 2 * users; i += 2) {
        x[i] = real = sub_product(x[i], pivots[i], real);
        x[i + 1] = imag = sub_product(x[i + 1], pivots[i], imag);
    }
    x[2 * users - 2] = real *= pivots[2 * users - 1];
    x[2 * users - 1] = imag *= pivots[2 * users - 1];
    for (int i = 2 * users - 4; i >= 0; i -= 2) {
        x[i] = real = sub_product(x[i] * pivots[i + 1], pivots[i + 2], real);
        x[i + 1] = imag = sub_product(x[i + 1] * pivots[i + 1], pivots[i + 2], imag);
    }
}

/* x = Q (T + shift I)^-1 Q^H b. */
static void solve_tridiagonal(vec *x, const vec *q, const vec *pivots, int users, const vec *b)
{
    vec y[2 * LANE_USERS];
    const int rest = users - 1;
    y[0] = b[0], y[1] = b[1];
    times_adjoint(y + 2, q, 2 * rest, rest, rest, b + 2, 2);
    substitute_lanes(y, pivots, users);
    x[0] = y[0], x[1] = y[1];
    times_matrix(x + 2, q, 2 * rest, rest, rest, y + 2);
}

/* Entry u of the diagonals of W = Q (T + shift I)^-1 Q^H and of W^2, from row u of Q. */
static void tridiagonal_diagonals(vec *to, const vec *q, const vec *pivots, int users, int u)
{
    vec row[2 * LANE_USERS], y[2 * LANE_USERS], sums[4] = {splat(0), splat(0), splat(0), splat(0)};
    y[0] = row[0] = splat(u ? 0 : 1);
    y[1] = row[1] = splat(0);
    for (int i = 2; i < 2 * users; i++)
        y[i] = row[i] = u ? q[(u - 1) * 2 * (users - 1) + i - 2] : splat(0);
    substitute_lanes(y, pivots, users);
    for (int i = 0; i < 2 * users; i += 2)
        UNROLLED for (int part = 0; part < 2; part++) {
            sums[part] = add_product(sums[part], row[i + part], y[i + part]);
            sums[2 + part] = add_product(sums[2 + part], y[i + part], y[i + part]);
        }
    to[0] = sums[0] + sums[1];
    to[1] = sums[2] + sums[3];
}

#endif

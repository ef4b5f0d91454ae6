/* Small matrices with a channel in each lane: products, the Gram matrix and an inverse.
 *
 * A complex vector has each entry's real and then its imaginary part, and a complex matrix is such
 * rows. A Hermitian matrix is packed into the real square S = Re + Im. That loses nothing, since Re
 * is symmetric and Im antisymmetric, and it halves the memory without any triangular loops. */
#ifndef UNFOLDED_LANE_ALGEBRA_H
#define UNFOLDED_LANE_ALGEBRA_H

#include <stddef.h>

#include "simd.h"
#include "state.h"

enum { PLAIN, ADJOINT, PACKED }; /* How a product reads its matrix */
enum { MOST_ROWS = 6 };          /* Whose sums fit into 16 registers */

/* The operands of A x. The rows of `a` as it is stored are `ld` apart, and x's entries `step`. */
typedef struct {
    const vec *a, *x;
    ptrdiff_t ld, step;
    int depth;
} operands;

/* `rows` entries of A x, from `first` on. A packed A is (S - i S^T) (1 + i) / 2. */
INLINE void product_rows(vec *y, operands o, ptrdiff_t first, int rows, int form)
{
    const ptrdiff_t ld = o.ld;
    const vec *along = o.a + first * ld, *down = o.a + (form == PACKED ? first : 2 * first);
    vec real[MOST_ROWS], imag[MOST_ROWS];
    UNROLLED for (int i = 0; i < rows; i++) real[i] = imag[i] = splat(0);
    for (int j = 0; j < o.depth; j++, o.x += o.step, along += form == PACKED ? 1 : 2, down += ld) {
        const vec c = form == PACKED ? o.x[0] - o.x[1] : o.x[0];
        const vec d = form == PACKED ? o.x[0] + o.x[1] : o.x[1];
        UNROLLED for (int i = 0; i < rows; i++) {
            const vec a = loaded_once(form == ADJOINT ? down + 2 * i : along + i * ld);
            real[i] = add_product(real[i], a, c);
            imag[i] = add_product(imag[i], a, d);
            const vec b = loaded_once(form == PLAIN     ? along + i * ld + 1
                                      : form == ADJOINT ? down + 2 * i + 1
                                                        : down + i);
            real[i] = form == PLAIN ? sub_product(real[i], b, d) : add_product(real[i], b, d);
            imag[i] = form == PLAIN ? add_product(imag[i], b, c) : sub_product(imag[i], b, c);
        }
    }
    UNROLLED for (int i = 0; i < rows; i++) {
        y[2 * (first + i)] = form == PACKED ? real[i] * 0.5f : real[i];
        y[2 * (first + i) + 1] = form == PACKED ? imag[i] * 0.5f : imag[i];
    }
}

/* All of A x. It avoids tiles of few rows, whose sums would wait for each other. */
INLINE void lane_product(vec *y, operands o, int rows, int form)
{
    for (int first = 0, left; (left = rows - first) > 0;) {
        if (left == 6 || left > 10) product_rows(y, o, first, 6, form), first += 6;
        else if (left == 5 || left > 8) product_rows(y, o, first, 5, form), first += 5;
        else if (left >= 4) product_rows(y, o, first, 4, form), first += 4;
        else if (left == 3) product_rows(y, o, first, 3, form), first += 3;
        else if (left == 2) product_rows(y, o, first, 2, form), first += 2;
        else product_rows(y, o, first, 1, form), first += 1;
    }
}

/* y = A x, for an A of `rows` x `columns`. */
static void times_matrix(vec *y, const vec *a, ptrdiff_t ld, int rows, int columns, const vec *x)
{
    lane_product(y, (operands){a, x, ld, 2, columns}, rows, PLAIN);
}

/* y = A^H x, where the entries of x are `step` apart. */
static void times_adjoint(vec *y, const vec *a, ptrdiff_t ld, int rows, int columns, const vec *x,
                          ptrdiff_t step)
{
    lane_product(y, (operands){a, x, ld, step, rows}, columns, ADJOINT);
}

/* y = A x, for a packed A. */
static void times_packed(vec *y, const vec *a, ptrdiff_t ld, int size, const vec *x)
{
    lane_product(y, (operands){a, x, ld, 2, size}, size, PACKED);
}

/* `subtract_outer` for so few rows that their factors stay in registers. */
INLINE void subtract_outer_rows(vec *a, ptrdiff_t ld, int rows, int columns, const vec *left,
                                const vec *right, int rank)
{
    vec held[8];
    UNROLLED for (int i = 0; i < rows * rank; i++) held[i] = left[i];
    for (const vec *stop = a + columns; a < stop; a++, right += rank) {
        vec sums[4];
        UNROLLED for (int i = 0; i < rows; i++) sums[i] = a[i * ld];
        UNROLLED for (int k = 0; k < rank; k++) {
            const vec other = loaded_once(right + k);
            UNROLLED for (int i = 0; i < rows; i++)
                sums[i] = sub_product(sums[i], held[i * rank + k], other);
        }
        UNROLLED for (int i = 0; i < rows; i++) a[i * ld] = sums[i];
    }
}

/* A -= L R^T, where all are real, and L and R have 2 or 4 columns. */
INLINE void subtract_outer(vec *a, ptrdiff_t ld, int rows, int columns, const vec *left,
                           const vec *right, int rank)
{
    int i = 0;
    for (; rank == 2 && i + 4 <= rows; i += 4)
        subtract_outer_rows(a + i * ld, ld, 4, columns, left + i * rank, right, rank);
    for (; i + 2 <= rows; i += 2)
        subtract_outer_rows(a + i * ld, ld, 2, columns, left + i * rank, right, rank);
    if (i < rows) subtract_outer_rows(a + i * ld, ld, 1, columns, left + i * rank, right, rank);
}

/* Adds some antennas' share to the entries of G in rows i and i + 1, and columns j and j + 1. With
 * an odd number of users, the last stands in for the one after it. */
INLINE void add_to_gram(vec *g, const vec *h, int antennas, int users, int i, int j, int fresh)
{
    const ptrdiff_t rows[2] = {i, i + (i + 1 < users)}, columns[2] = {j, j + (j + 1 < users)};
    vec real[4], imag[4];
    UNROLLED for (int t = 0; t < 4; t++) real[t] = imag[t] = splat(0);
    for (const vec *stop = h + 2 * antennas * users; h < stop; h += 2 * users)
        UNROLLED for (int part = 0; part < 2; part++) {
            const vec a[2] = {loaded_once(h + 2 * rows[0] + part),
                              loaded_once(h + 2 * rows[1] + part)};
            UNROLLED for (int t = 0; t < 4; t++) {
                const vec *other = h + 2 * columns[t / 2];
                real[t] = add_product(real[t], a[t % 2], other[part]);
                imag[t] = part ? sub_product(imag[t], a[t % 2], other[0])
                               : add_product(imag[t], a[t % 2], other[1]);
            }
        }
    vec below[4], above[4];
    UNROLLED for (int t = 0; t < 4; t++) {
        below[t] = real[t] + imag[t], above[t] = real[t] - imag[t];
        if (fresh) continue;
        below[t] += g[rows[t % 2] * users + columns[t / 2]];
        above[t] += g[columns[t / 2] * users + rows[t % 2]];
    }
    UNROLLED for (int t = 0; t < 4; t++) {
        g[rows[t % 2] * users + columns[t / 2]] = below[t];
        g[columns[t / 2] * users + rows[t % 2]] = above[t];
    }
}

/* G = H^H H, packed. Returns the mean power of H's entries. */
static vec form_packed_gram(vec *g, const vec *h, int antennas, int users)
{
    const int cached = 256 / users; /* So many antennas stay in the nearest cache. */
    for (int b = 0; b < antennas; b += cached) {
        const int count = antennas - b < cached ? antennas - b : cached;
        for (int j = 0; j < users; j += 2)
            for (int i = j; i < users; i += 2)
                add_to_gram(g, h + 2 * b * users, count, users, i, j, !b);
    }
    vec trace = splat(0);
    for (int u = 0; u < users; u++) trace += g[u * users + u];
    return trace / (float)(antennas * users);
}

/* The first or the `second` pivot of a pair in `sweep_packed`. It finishes the pivot's own row and
 * column, and adds two columns to `left` and `right`, whose product is still due from the rest. */
INLINE void take_pivot(vec *a, int size, int k, vec *left, vec *right, int second)
{
    vec *row = a + k * size, *column = a + k;
    vec own[4] = {{0}}, pivot = row[k];
    UNROLLED for (int i = 0; i < 2 * second; i++) {
        own[i] = left[4 * k + i], own[2 + i] = right[4 * k + i];
        pivot = sub_product(pivot, own[i], own[2 + i]);
    }
    const vec reciprocal = 1 / pivot;
    for (int i = 0; i < size; i++) {
        vec plus = column[i * size], minus = row[i], *l = left + 4 * i, *r = right + 4 * i;
        if (second) {
            plus = sub_product(sub_product(plus, l[0], own[2]), l[1], own[3]);
            minus = sub_product(sub_product(minus, own[0], r[0]), own[1], r[1]);
        }
        l[2 * second] = (plus + minus) * 0.5f;
        l[2 * second + 1] = (plus - minus) * 0.5f;
        r[2 * second] = row[i] = minus * reciprocal;
        r[2 * second + 1] = column[i * size] = plus * reciprocal;
    }
    row[k] = -reciprocal;
    UNROLLED for (int i = 0; i < 4; i++) left[4 * k + i] = right[4 * k + i] = splat(0);
}

/* Turns a packed -A into A^-1, by a sweep on each pivot (Goodnight, 1979). Two pivots share a pass
 * over the matrix, since its stores set the pace. Returns the lanes that failed: no exact pivot of
 * A is below its shift. */
static mask sweep_packed(vec *a, int size, vec shift)
{
    vec left[4 * LANE_USERS], right[4 * LANE_USERS];
    const vec highest = 2 / shift;
    mask failed = {0};
    for (int k = 0; k < size; k += 2) {
        const int paired = k + 1 < size;
        take_pivot(a, size, k, left, right, 0);
        if (paired) take_pivot(a, size, k + 1, left, right, 1);
        for (int i = 0; !paired && i < 4 * size; i += 4)
            left[i + 2] = left[i + 3] = right[i + 2] = right[i + 3] = splat(0);
        const vec first = a[k * (size + 1)], last = a[(k + paired) * (size + 1)]; /* 1 / pivot */
        failed |= ~((first > 0) & (first < highest) & (last > 0) & (last < highest));
        subtract_outer(a, size, size, size, left, right, 4);
    }
    return failed;
}

/* W = (G + shift I)^-1, both packed. Where rounding leaves a singular G without an inverse, the
 * shift is raised until it has one. Returns the shift that was used. */
static vec invert_packed(vec *w, const vec *g, int size, vec shift)
{
    for (int attempt = 0; attempt < 64; attempt++) {
        for (int i = 0; i < size * size; i++) w[i] = -g[i];
        for (int i = 0; i < size; i++) w[i * size + i] -= shift;
        const mask failed = sweep_packed(w, size, shift);
        if (!any(failed)) break;
        shift = blend(failed, 4 * shift, shift);
    }
    return shift;
}

#endif

/* What both models do with a channel: the Gram matrix, an inverse and the matched filter. */
#ifndef UNFOLDED_ALGEBRA_H
#define UNFOLDED_ALGEBRA_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "lanes.h"
#include "product.h"
#include "simd.h"
#include "state.h"
#include "unfolded.h"

/* Over a real vector, and over both parts of a complex one. */
#define EACH_VECTOR(i) for (int i = 0, end = (int)s->im; i < end; i += LANES)
#define EACH_PART(i) for (int i = 0, end = 2 * (int)s->im; i < end; i += LANES)
#define COLUMN(matrix, j) ((matrix) + (ptrdiff_t)(j) * s->ld)

/* Sets `count` columns to zero. */
INLINE void clear(const state *s, float *x, int count) { memset(x, 0, sizeof *x * s->ld * count); }

/* Multiplies a column in place. */
INLINE void rescale(const state *s, float *x, float by) { EACH_PART(i) AT(x + i) *= by; }

/* to = a - b, for columns. */
INLINE void subtract(const state *s, float *to, const float *a, const float *b)
{
    EACH_PART(i) AT(to + i) = AT(a + i) - AT(b + i);
}

/* Re(a^H b). */
INLINE float dot(const state *s, const float *a, const float *b)
{
    vec sum = splat(0);
    EACH_PART(i) sum = add_product(sum, AT(a + i), AT(b + i));
    return total(sum);
}

/* The real diagonal of a matrix, padded with zeros. */
static void copy_diagonal(const state *s, float *to, const float *a)
{
    AT(to + s->im - LANES) = splat(0);
    for (int u = 0; u < s->users; u++) put(s, to, u, entry(s, COLUMN(a, u), u));
}

/* Sets the square of users from (`row`, `column`) on, above the diagonal or on it, to `sign` times
 * the transpose of its mirror image. `a` is the matrix of real or of imaginary parts. */
INLINE void mirror_square(const state *s, float *a, int row, int column, float sign)
{
    vec square[LANES];
    UNROLLED for (int n = 0; n < LANES; n++)
        square[n] = row + n < s->users ? AT(COLUMN(a, row + n) + column) : splat(0);
    transpose(square);
    UNROLLED for (int n = 0; n < LANES; n++) {
        if (column + n >= s->users) break;
        float *to = COLUMN(a, column + n) + row;
        const vec mirrored = sign * square[n];
        AT(to) = row < column ? mirrored : blend(lane_numbers() < n, mirrored, AT(to));
    }
}

/* Completes a Hermitian matrix from its lower triangle. */
static void mirror(const state *s, float *a)
{
    for (int column = 0; column < s->users; column += LANES)
        for (int row = 0; row <= column; row += LANES) {
            mirror_square(s, a, row, column, 1);
            mirror_square(s, a + s->im, row, column, -1);
        }
    for (int j = 0; j < s->users; j++) COLUMN(a, j)[s->im + j] = 0;
}

/* Copies H^H, and returns the mean power of its entries. */
static float copy_channel(const state *s, unfolded_matrix h, float unit)
{
    const ptrdiff_t im = s->im, ld = s->ld;
    const int users = s->users;
    vec sums[2] = {splat(0), splat(0)};
    for (int b = 0; b < s->antennas; b++) {
        /* Where the rows adjoin, a load may run on into the next. */
        const int readable = h.column != 1 ? 0 : h.row == users ? (s->antennas - b) * users : users;
        const float *from = h.data + 2 * b * h.row;
        float *to = s->adjoint + b * ld;
        for (int u = 0; u < users; u += LANES) {
            vec real = splat(0), imag = splat(0);
            if (u + LANES <= readable) {
                vec low = load_unaligned(from + 2 * u), high = load_unaligned(from + 2 * u + LANES);
                mask own = lane_numbers() < users - u;
                real = blend(own, evens(low, high), real);
                imag = blend(own, odds(low, high), imag);
            } else {
                UNROLLED for (int i = 0; i < LANES; i++) {
                    if (u + i >= users) break;
                    real[i] = from[2 * (u + i) * h.column],
                    imag[i] = from[2 * (u + i) * h.column + 1];
                }
            }
            AT(to + u) = real *= unit;
            AT(to + im + u) = imag *= -unit;
            sums[0] = add_product(sums[0], real, real);
            sums[1] = add_product(sums[1], imag, imag);
        }
    }
    return total(sums[0] + sums[1]) / (float)(s->antennas * users);
}

/* Loads H, times a power of two if its squares could leave the range of a float. Fails if H is not
 * finite. */
static int load_channel(state *s, unfolded_matrix h)
{
    s->gain = copy_channel(s, h, s->unit = 1);
    if (s->gain > 1e-6f && s->gain < 1e6f) return 1;
    vec peaks = splat(0);
    for (int b = 0; b < s->antennas; b++)
        EACH_PART(i) peaks = most(magnitude(AT(COLUMN(s->adjoint, b) + i)), peaks);
    float peak = total(peaks / LANES);
    if (peak > 0 && isfinite(peak))
        s->gain = copy_channel(s, h, s->unit = ldexpf(1, -ilogbf(fmaxf(peak, 1e-37f))));
    if (s->gain == 0) s->gain = 1;
    return isfinite(s->gain);
}

/* Asks for the next channel's share of `count` columns, to arrive while those of G are summed. */
INLINE void fetch_upcoming(const state *s, int first, int count)
{
    for (int i = first * s->antennas; s->upcoming && i < (first + count) * s->antennas; i += 8)
        __builtin_prefetch(s->upcoming + 2 * i, 0, 2);
}

/* With few users, whole vectors cover far more than a triangle. But Re G is symmetric and Im G
 * antisymmetric, so their sum S holds both, and takes half the products. */
static void form_small_gram(state *s)
{
    enum { WIDTH = LANES < 8 ? LANES : 8 };
    const ptrdiff_t im = s->im, ld = s->ld;
    for (int j = 0; j < s->users; j += WIDTH) {
        const int count = s->users - j < WIDTH ? s->users - j : WIDTH;
        fetch_upcoming(s, j, count);
        EACH_VECTOR (i) {
            vec sums[WIDTH];
            UNROLLED for (int n = 0; n < WIDTH; n++) sums[n] = splat(0);
            for (const float *a = s->adjoint, *stop = a + s->antennas * ld; a < stop; a += ld) {
                vec plus = AT(a + im + i) + AT(a + i), minus = AT(a + im + i) - AT(a + i);
                UNROLLED for (int n = 0; n < WIDTH; n++) {
                    sums[n] = add_product(sums[n], plus, splat(a[j + n]));
                    sums[n] = add_product(sums[n], minus, splat(a[im + j + n]));
                }
            }
            UNROLLED for (int n = 0; n < WIDTH; n++) {
                float *g = COLUMN(s->gram, j + n);
                if (n < count) {
                    AT(g + i) = sums[n];
                    AT(g + im + i) = splat(0);
                }
            }
        }
    }
    for (int j = 0; j < s->users; j++)
        for (int i = 0; i < j; i++) {
            float *upper = COLUMN(s->gram, j) + i, *lower = COLUMN(s->gram, i) + j;
            float real = (*upper + *lower) / 2, imag = (*upper - *lower) / 2;
            *upper = *lower = real;
            upper[im] = imag;
            lower[im] = -imag;
        }
}

/* G = H^H H: its lower triangle, or all of it. */
static void form_gram(state *s, int whole)
{
    enum { WIDTH = 6 };
    if (s->users <= 32) {
        form_small_gram(s);
        return;
    }
    for (int j = 0; j < s->users; j += WIDTH) {
        const int count = s->users - j < WIDTH ? s->users - j : WIDTH;
        fetch_upcoming(s, j, count);
        product(s, COLUMN(s->gram, j), s->adjoint, rows_of(s, s->adjoint + j), j, s->users, count,
                s->antennas, CONJUGATE);
    }
    if (whole) mirror(s, s->gram);
}

/* Overwrites the lower triangle of A with its Cholesky factor L, and sets X = L^-H. Both follow
 * one recurrence. No exact pivot is below its shift, so one below half of that is a failure. */
static int cholesky(const state *s, float *a, float *x, const float *shifts)
{
    enum { PANEL = 4 };
    clear(s, x, s->users);
    for (int first = 0; first < s->users; first += PANEL) {
        int count = s->users - first < PANEL ? s->users - first : PANEL;
        factor done = rows_of(s, a + first);
        deduct(s, COLUMN(a, first), a, done, first, s->users, count, first);
        product(s, COLUMN(x, first), x, done, 0, first, count, first, SUBTRACT | CONJUGATE | UPPER);
        for (int j = first; j < first + count; j++) {
            float *l = COLUMN(a, j), *inverse = COLUMN(x, j);
            factor near = rows_of(s, COLUMN(a, first) + j);
            strip(s, l, COLUMN(a, first), near, j, s->users, j - first, SUBTRACT | CONJUGATE, 1);
            if (!(l[j] > shifts[j] / 2)) return 0;
            inverse[j] = 1;
            strip(s, inverse, COLUMN(x, first), near, 0, j, j - first, SUBTRACT | CONJUGATE, 1);
            float reciprocal = 1 / sqrtf(l[j]);
            for (int i = j / LANES * LANES; i < s->users; i += LANES)
                AT(l + i) *= reciprocal, AT(l + s->im + i) *= reciprocal;
            for (int i = 0; i <= j; i += LANES)
                AT(inverse + i) *= reciprocal, AT(inverse + s->im + i) *= reciprocal;
        }
    }
    return 1;
}

/* W = (D G D + diag(shifts))^-1 for D = diag(weights), or D = I. Where rounding leaves a singular G
 * without a factor, the shifts are raised until it has one. */
static void invert(const state *s, float *w, const float *weights, float *shifts)
{
    float *spare = s->spare;
    for (int attempt = 0; attempt < 64; attempt++) {
        for (int j = 0; j < s->users; j++) {
            const float *g = COLUMN(s->gram, j);
            float *a = COLUMN(w, j);
            for (int i = j / LANES * LANES; i < s->users; i += LANES) {
                vec scale = splat(1);
                if (weights) scale = AT(weights + i) * weights[j];
                AT(a + i) = AT(g + i) * scale;
                AT(a + s->im + i) = AT(g + s->im + i) * scale;
            }
            a[j] += shifts[j];
        }
        if (cholesky(s, w, spare, shifts)) break;
        EACH_VECTOR (i) AT(shifts + i) *= 4;
    }
    for (int j = 0; j < s->users; j += 4)
        product(s, COLUMN(w, j), spare, rows_of(s, spare + j), j, s->users,
                s->users - j < 4 ? s->users - j : 4, s->users, CONJUGATE | UPPER);
    mirror(s, w);
}

#endif

/* The Gram matrix and an inverse of small systems, with a channel in each lane. */
#ifndef UNFOLDED_SMALL_H
#define UNFOLDED_SMALL_H

#include <stddef.h>

#include "algebra.h"
#include "lanes.h"
#include "simd.h"
#include "state.h"

/* Entries `first` to `first + rows` of column j of G, summed over some antennas. */
INLINE void gram_rows(const state *s, const float *adjoint, int antennas, int fresh, int j,
                      int first, int rows)
{
    const ptrdiff_t im = s->im, ld = s->ld;
    float *g = COLUMN(s->gram, j) + first * LANES;
    vec real[4], imag[4];
    UNROLLED for (int i = 0; i < rows; i++) {
        real[i] = fresh ? splat(0) : AT(g + i * LANES);
        imag[i] = fresh ? splat(0) : AT(g + im + i * LANES);
    }
    for (int b = 0; b < antennas; b++, adjoint += ld) {
        const vec c = AT(adjoint + j * LANES), d = AT(adjoint + im + j * LANES);
        UNROLLED for (int i = 0; i < rows; i++) {
            const float *a = adjoint + (first + i) * LANES;
            real[i] = add_product(add_product(real[i], AT(a), c), AT(a + im), d);
            imag[i] = sub_product(add_product(imag[i], AT(a + im), c), AT(a), d);
        }
    }
    UNROLLED for (int i = 0; i < rows; i++)
        AT(g + i * LANES) = real[i], AT(g + im + i * LANES) = imag[i];
}

/* Completes a Hermitian matrix from `sign` times its lower triangle. */
static void mirror_own(const state *s, float *a, float sign)
{
    for (int j = 0; j < s->users; j++) {
        for (int i = j; i < s->users; i++) {
            float *lower = COLUMN(a, j) + i * LANES, *upper = COLUMN(a, i) + j * LANES;
            const vec real = sign * AT(lower), imag = i > j ? sign * AT(lower + s->im) : splat(0);
            AT(upper) = AT(lower) = real;
            AT(upper + s->im) = -imag;
            AT(lower + s->im) = imag;
        }
    }
}

/* Reads `adjoint`, and writes all of `gram`. */
static void form_own_gram(const state *s)
{
    const int cached = 128 / s->users; /* So many antennas stay in the nearest cache. */
    for (int b = 0; b < s->antennas; b += cached) {
        const int count = s->antennas - b < cached ? s->antennas - b : cached;
        const float *adjoint = COLUMN(s->adjoint, b);
        for (int j = 0; j < s->users; j++) {
            int i = j;
            for (; i + 4 <= s->users; i += 4) gram_rows(s, adjoint, count, !b, j, i, 4);
            if (i + 3 == s->users) gram_rows(s, adjoint, count, !b, j, i, 3);
            if (i + 2 == s->users) gram_rows(s, adjoint, count, !b, j, i, 2);
            if (i + 1 == s->users) gram_rows(s, adjoint, count, !b, j, i, 1);
        }
    }
    mirror_own(s, s->gram, 1);
}

/* Turns the lower triangle of A into that of -A^-1, by a sweep on each pivot (Goodnight, 1979).
 * Returns the lanes that failed: no exact pivot is below its shift. */
static mask sweep(const state *s, float *a, const float *shifts)
{
    const ptrdiff_t im = s->im;
    const int users = s->users;
    mask failed = {0};
    for (int k = 0; k < users; k++) {
        vec real[FEW_USERS], imag[FEW_USERS]; /* Column k */
        for (int i = 0; i < users; i++) {
            const float *own = i < k ? COLUMN(a, i) + k * LANES : COLUMN(a, k) + i * LANES;
            real[i] = AT(own);
            imag[i] = i < k ? -AT(own + im) : AT(own + im);
        }
        failed |= ~(real[k] > AT(shifts + k * LANES) * 0.5f);
        const vec reciprocal = 1 / real[k];
        for (int j = 0; j < users; j++) {
            float *column = COLUMN(a, j);
            const vec c = real[j] * reciprocal, d = imag[j] * reciprocal;
            if (j == k) continue;
            for (int i = j; i < users; i++) {
                float *own = column + i * LANES;
                AT(own) = sub_product(sub_product(AT(own), real[i], c), imag[i], d);
                AT(own + im) = add_product(sub_product(AT(own + im), imag[i], c), real[i], d);
            }
            float *own = j < k ? column + k * LANES : COLUMN(a, k) + j * LANES;
            AT(own) = c;
            AT(own + im) = j < k ? -d : d;
        }
        AT(COLUMN(a, k) + k * LANES) = -reciprocal;
    }
    return failed;
}

/* As `invert`, for a state of either kind. */
static void invert_any(const state *s, float *w, const float *weights, float *shifts)
{
    if (!is_own(s)) {
        invert(s, w, weights, shifts);
        return;
    }
    for (int attempt = 0; attempt < 64; attempt++) {
        for (int j = 0; j < s->users; j++) {
            const float *g = COLUMN(s->gram, j);
            float *a = COLUMN(w, j);
            for (ptrdiff_t i = j * LANES; i < s->im; i += LANES) {
                const vec scale = AT(weights + i) * AT(weights + j * LANES);
                AT(a + i) = AT(g + i) * scale;
                AT(a + s->im + i) = AT(g + s->im + i) * scale;
            }
            AT(a + j * LANES) += AT(shifts + j * LANES);
        }
        const mask failed = sweep(s, w, shifts);
        if (!any(failed)) break;
        EACH_VECTOR (i) AT(shifts + i) *= blend(failed, splat(4), splat(1));
    }
    mirror_own(s, w, -1);
}

#endif

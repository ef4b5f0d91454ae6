/* G = Q T Q^H with a real tridiagonal T, by Householder reflections (Golub and Van Loan, "Matrix
 * Computations", section 8.3). One reduction serves G + rho I for every rho. */
#ifndef UNFOLDED_TRIDIAGONAL_H
#define UNFOLDED_TRIDIAGONAL_H

#include <math.h>
#include <string.h>

#include "algebra.h"
#include "product.h"
#include "simd.h"
#include "state.h"

/* Turns x[first...] into the v of I - tau v v^H, whose adjoint maps x onto the first axis.
 * Returns the length that x then has there. */
static float reflector(const state *s, float *x, int first, float *tau)
{
    for (int i = 0; i < first; i++) x[i] = x[s->im + i] = 0;
    float real = x[first], imag = x[s->im + first], squares = dot(s, x, x);
    tau[0] = tau[1] = 0;
    if (squares < 1e-30f) return 0;
    float length = -copysignf(sqrtf(squares), real), gap = real - length;
    float c = gap / (gap * gap + imag * imag), d = -imag / (gap * gap + imag * imag);
    tau[0] = -gap / length;
    tau[1] = -imag / length;
    EACH_VECTOR (i) {
        vec a = AT(x + i), b = AT(x + s->im + i);
        AT(x + i) = a * c - b * d;
        AT(x + s->im + i) = a * d + b * c;
    }
    x[first] = 1;
    x[s->im + first] = 0;
    return length;
}

/* w = (c + i d) A v in the rows and columns from `first` on, and zero above. */
static void scaled_image(const state *s, float *w, const float *a, const float *v, int first,
                         float c, float d)
{
    strip(s, w, COLUMN(a, first), columns_of(s, v + first), first, s->users, s->users - first,
          ASSIGN, 1);
    for (int i = first / LANES * LANES; i < s->users; i += LANES) {
        vec x = AT(w + i), y = AT(w + s->im + i);
        AT(w + i) = x * c - y * d;
        AT(w + s->im + i) = x * d + y * c;
    }
    for (int i = 0; i < first; i++) w[i] = w[s->im + i] = 0;
}

/* Sets `analysis` to Q^H and `synthesis` to Q, with T in `diagonal` and `beside`. */
static void tridiagonalize(state *s)
{
    const int users = s->users;
    float *a = s->synthesis, *pair = s->work, *w = COLUMN(pair, 1), *tau = COLUMN(pair, 3);
    memcpy(a, s->gram, sizeof *a * s->ld * users);
    s->diagonal[0] = a[0];
    for (int next = 1; next < users; next++) {
        float *v = COLUMN(a, next - 1), *own = tau + 2 * (next - 1);
        s->beside[next] = reflector(s, v, next, own);
        scaled_image(s, w, a, v, next, own[0], own[1]);
        vec real = splat(0), imag = splat(0); /* w^H v */
        EACH_VECTOR (i) {
            real += AT(w + i) * AT(v + i) + AT(w + s->im + i) * AT(v + s->im + i);
            imag += AT(w + i) * AT(v + s->im + i) - AT(w + s->im + i) * AT(v + i);
        }
        float half = (own[0] * total(real) - own[1] * total(imag)) / 2;
        EACH_PART(i)
        {
            AT(pair + i) = AT(COLUMN(pair, 2) + i) = AT(v + i);
            AT(w + i) -= half * AT(v + i);
        }
        /* The columns of `pair` are v, w and v, so this is A -= v w^H + w v^H. */
        product(s, COLUMN(a, next), pair, rows_of(s, w + next), next, users, users - next, 2,
                SUBTRACT | CONJUGATE);
        s->diagonal[next] = COLUMN(a, next)[next];
    }
    float *q = s->analysis;
    clear(s, q, users);
    for (int j = 0; j < users; j++) COLUMN(q, j)[j] = 1;
    for (int next = users - 1; next > 0; next--) {
        float *v = COLUMN(a, next - 1), *own = tau + 2 * (next - 1);
        scaled_image(s, w, q, v, next, own[0], -own[1]);
        product(s, COLUMN(q, next), w, rows_of(s, v + next), next, users, users - next, 1,
                SUBTRACT | CONJUGATE);
    }
    for (int j = 0; j < users; j++)
        for (int i = 0; i < users; i++) {
            COLUMN(s->synthesis, j)[i] = COLUMN(q, i)[j];
            COLUMN(s->synthesis, j)[s->im + i] = -COLUMN(q, i)[s->im + j];
        }
}

/* T + shift I = L D L^T, with 1 / D in `pivots` and the subdiagonal of L after it. No exact pivot
 * is below the shift, so none is let fall there by rounding. */
static void eliminate(const state *s, float *pivots, float shift)
{
    float *ratios = pivots + s->im;
    for (int i = 0; i < s->users; i++) {
        ratios[i] = i ? s->beside[i] * pivots[i - 1] : 0;
        float pivot = s->diagonal[i] + shift - (i ? ratios[i] * s->beside[i] : 0);
        pivots[i] = 1 / (pivot > shift ? pivot : shift);
    }
}

/* x = (T + shift I)^-1 x, for `count` columns. */
static void substitute(const state *s, float *x, const float *pivots, int count)
{
    const float *ratios = pivots + s->im;
    for (int n = 0; n < count; n++, x += s->ld) {
        float *y = x + s->im, real = 0, imag = 0;
        for (int i = 0; i < s->users; i++) {
            x[i] = real = x[i] - ratios[i] * real;
            y[i] = imag = y[i] - ratios[i] * imag;
        }
        float ratio = 0;
        for (int i = s->users - 1; i >= 0; ratio = ratios[i--]) {
            x[i] = real = x[i] * pivots[i] - ratio * real;
            y[i] = imag = y[i] * pivots[i] - ratio * imag;
        }
    }
}

#endif

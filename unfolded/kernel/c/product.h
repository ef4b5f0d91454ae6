/* The complex matrix product on which all else is built.
 *
 * Lanes run down a column, over users, and every entry is summed in the same order whatever the
 * number of columns. So a vector's result does not depend on its neighbours. */
#ifndef UNFOLDED_PRODUCT_H
#define UNFOLDED_PRODUCT_H

#include <stddef.h>

#include "simd.h"
#include "state.h"

enum {
    ASSIGN = 0,
    ADD = 1,
    SUBTRACT = 2,  /* C = A B, C += A B or C -= A B, */
    CONJUGATE = 4, /* with conj(B) in place of B, */
    UPPER = 8      /* where A is upper triangular. */
};

/* Entry (k, n) of the right factor is at data + k * down + n * across. */
typedef struct {
    const float *data;
    ptrdiff_t down, across, imaginary;
} factor;

/* A matrix of the state as a factor, as it is, */
INLINE factor columns_of(const state *s, const float *x) { return (factor){x, 1, s->ld, s->im}; }
/* and transposed. */
INLINE factor rows_of(const state *s, const float *x) { return (factor){x, s->ld, 1, s->im}; }

/* `tall` vectors by `wide` columns of C, held in registers. */
INLINE void tile(const state *s, float *c, const float *a, factor b, int first, int depth, int mode,
                 int tall, int wide)
{
    const ptrdiff_t ld = s->ld, im = s->im;
    vec real[6], imag[6];
    UNROLLED for (int t = 0; t < tall * wide; t++) {
        const float *entry = c + t / tall * ld + t % tall * LANES;
        real[t] = mode & (ADD | SUBTRACT) ? AT(entry) : splat(0);
        imag[t] = mode & (ADD | SUBTRACT) ? AT(entry + im) : splat(0);
    }
    const int minus = !!(mode & SUBTRACT), turned = minus != !!(mode & CONJUGATE);
    const float *left = a + first * ld, *right = b.data + first * b.down;
    for (int k = first; k < depth; k++, left += ld, right += b.down) {
        UNROLLED for (int t = 0; t < tall * wide; t++) {
            vec ar = AT(left + t % tall * LANES), ai = AT(left + t % tall * LANES + im);
            vec br = splat(right[t / tall * b.across]);
            real[t] = minus ? sub_product(real[t], ar, br) : add_product(real[t], ar, br);
            imag[t] = minus ? sub_product(imag[t], ai, br) : add_product(imag[t], ai, br);
            vec bi = splat(right[t / tall * b.across + b.imaginary]);
            real[t] = turned ? add_product(real[t], ai, bi) : sub_product(real[t], ai, bi);
            imag[t] = turned ? sub_product(imag[t], ar, bi) : add_product(imag[t], ar, bi);
        }
    }
    UNROLLED for (int t = 0; t < tall * wide; t++) {
        float *entry = c + t / tall * ld + t % tall * LANES;
        AT(entry) = real[t];
        AT(entry + im) = imag[t];
    }
}

/* `wide` columns of C. The fewer they are, the taller the tiles. */
INLINE void strip(const state *s, float *c, const float *a, factor b, int top, int bottom,
                  int depth, int mode, int wide)
{
    int i = top / LANES * LANES;
    for (; wide == 1 && i + 3 * LANES < bottom; i += 4 * LANES)
        tile(s, c + i, a + i, b, mode & UPPER ? i : 0, depth, mode, 4, 1);
    for (; wide <= 2 && i + LANES < bottom; i += 2 * LANES)
        tile(s, c + i, a + i, b, mode & UPPER ? i : 0, depth, mode, 2, wide);
    for (; i < bottom; i += LANES)
        tile(s, c + i, a + i, b, mode & UPPER ? i : 0, depth, mode, 1, wide);
}

/* Rows [top, bottom) of `count` columns of C, rounded outwards to whole vectors, from `depth`
 * columns of A. */
INLINE void product(const state *s, float *c, const float *a, factor b, int top, int bottom,
                    int count, int depth, int mode)
{
#define STRIPS(condition, wide)                                                    \
    for (; condition; count -= wide, c += wide * s->ld, b.data += wide * b.across) \
    strip(s, c, a, b, top, bottom, depth, mode, wide)
    STRIPS(count >= 6 && count != 8, 6);
    STRIPS(count >= 4, 4);
    STRIPS(count >= 2, 2);
    STRIPS(count >= 1, 1);
#undef STRIPS
}

/* C = A B for a U x U matrix A. */
static void multiply(const state *s, float *c, const float *a, const float *b, int count)
{
    product(s, c, a, columns_of(s, b), 0, s->users, count, s->users, ASSIGN);
}

/* C -= A conj(B). */
static void deduct(const state *s, float *c, const float *a, factor b, int top, int bottom,
                   int count, int depth)
{
    product(s, c, a, b, top, bottom, count, depth, SUBTRACT | CONJUGATE);
}

#endif

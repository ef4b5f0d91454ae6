/* Folds a covariance S = L L^H into a channel, in double precision, which a strong jammer needs.
 * G comes from L^-1 H. The adaptive model's matched filter is S^-1 H, so its r needs no whitening.
 * PS-ADMM whitens r too, since its demapper measures the residual. */
#ifndef UNFOLDED_WHITEN_H
#define UNFOLDED_WHITEN_H

#include <math.h>
#include <stddef.h>

#include "lanes.h"
#include "state.h"
#include "unfolded.h"

/* L, by rows, with 1 / L_ii on the diagonal. Fails unless S is positive definite. */
static int factor_covariance(double *l, unfolded_samples x, ptrdiff_t first, int size)
{
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++) {
            double *row = l + 2 * i * size, *other = l + 2 * j * size;
            float given[2];
            read_sample(x, first + i * x.row + j * x.column, given);
            double real = (double)given[0] * scale_of(x), imag = (double)given[1] * scale_of(x);
            for (int k = 0; k < 2 * j; k += 2) {
                real -= row[k] * other[k] + row[k + 1] * other[k + 1];
                imag -= row[k + 1] * other[k] - row[k] * other[k + 1];
            }
            if (j < i) row[2 * j] = real * other[2 * j], row[2 * j + 1] = imag * other[2 * j];
            else if (real > 0 && isfinite(real)) row[2 * j] = 1 / sqrt(real);
            else return 0;
        }
    return 1;
}

/* Replaces a column, whose entries are `width` floats apart, by L^-1 times it. Returns the same in
 * double precision. */
static double *whiten_column(const state *s, float *column, int width)
{
    const int size = s->antennas;
    double *x = s->whitener + 2 * size * size;
    for (int i = 0; i < size; i++) {
        const double *row = s->whitener + 2 * i * size;
        double real = column[i * width], imag = column[i * width + 1];
        for (int k = 0; k < 2 * i; k += 2) {
            real -= row[k] * x[k] - row[k + 1] * x[k + 1];
            imag -= row[k] * x[k + 1] + row[k + 1] * x[k];
        }
        column[i * width] = (float)(x[2 * i] = real * row[2 * i]);
        column[i * width + 1] = (float)(x[2 * i + 1] = imag * row[2 * i]);
    }
    return x;
}

/* The mean of 1 / L_ii^2, which is 1 / N0 for white noise, and which a jammer hardly changes. */
static float whitened_power(const state *s)
{
    double sum = 0;
    for (int i = 0; i < s->antennas; i++) sum += pow(s->whitener[2 * i * (s->antennas + 1)], 2);
    return (float)(sum / s->antennas);
}

/* Turns `once` from H into L^-1 H, and sets `twice`, unless it is null, to S^-1 H. Both are
 * [antennas][users][2]. */
static void whiten(const state *s, float *once, float *twice)
{
    const int size = s->antennas, width = 2 * s->users;
    const double *l = s->whitener;
    for (int u = 0; u < width; u += 2) {
        double *x = whiten_column(s, once + u, width);
        for (int i = size - 1; twice && i >= 0; i--) {
            const double *row = l + 2 * i * size;
            const double real = x[2 * i] * row[2 * i], imag = x[2 * i + 1] * row[2 * i];
            twice[i * width + u] = (float)real;
            twice[i * width + u + 1] = (float)imag;
            for (int k = 0; k < 2 * i; k += 2) {
                x[k] -= row[k] * real + row[k + 1] * imag;
                x[k + 1] -= row[k] * imag - row[k + 1] * real;
            }
        }
    }
}

/* Sets `whitener` to the factor of a channel's covariance. One that all share is factored once. */
static int stage_covariance(state *s, const unfolded_batch *b, ptrdiff_t number)
{
    if (!s->whitened || b->covariance.channel)
        s->whitened = factor_covariance(s->whitener, b->covariance, number * b->covariance.channel,
                                        s->antennas);
    return s->whitened;
}

/* Stages `lanes` channels from `first` on, each in the whitened forms that its model needs. */
static int whiten_channels(state *s, const unfolded_batch *b, size_t first, int lanes)
{
    const ptrdiff_t floats = 2 * s->antennas * s->users;
    for (int l = 0; l < lanes; l++) {
        const ptrdiff_t number = (ptrdiff_t)first + l;
        float *once = s->staged + 2 * l * floats;
        if (!stage_covariance(s, b, number)) return 0;
        stage(once, b->h, number * b->h.channel, s->antennas, s->users);
        whiten(s, once, IS_PS_ADMM(s->model.kind) ? 0 : once + floats);
    }
    return 1;
}

#endif

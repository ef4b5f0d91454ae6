/* A reference PS-ADMM detector in C99 that runs an exported table.
 *
 *   unfolded-export table=table.json output=table.h
 *   gcc -std=c99 -I. psadmm.c -lm -o psadmm
 *
 * It reads "antennas users qam layers", then for each vector the entries of H (row by row) and of
 * r as "real imaginary" pairs, and prints a line of decided symbols for each vector.
 */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "table.h"

typedef double complex cplx;

static double clip(double v, double limit) { return fmin(fmax(v, -limit), limit); }

static double slice(double v, int planes) { return clip(2 * floor(v / 2) + 1, (1 << planes) - 1); }

/* The lower triangle L of gram + rho I = L L^H. */
static void factorise(int n, const cplx *gram, double rho, cplx *l)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++) {
            cplx sum = gram[i * n + j] + (i == j ? rho : 0);
            for (int k = 0; k < j; k++) sum -= l[i * n + k] * conj(l[j * n + k]);
            l[i * n + j] = i == j ? sqrt(creal(sum)) : sum / creal(l[j * n + j]);
        }
}

/* x = (L L^H)^-1 x. */
static void solve(int n, const cplx *l, cplx *x)
{
    for (int i = 0; i < n; i++) {
        for (int k = 0; k < i; k++) x[i] -= l[i * n + k] * x[k];
        x[i] /= creal(l[i * n + i]);
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int k = i + 1; k < n; k++) x[i] -= conj(l[k * n + i]) * x[k];
        x[i] /= creal(l[i * n + i]);
    }
}

/* Decides x [users] from h [antennas * users] and r [antennas]. Returns 0, or -1 without memory. */
int psadmm_detect(const unfolded_table *t, const cplx *h, const cplx *r, cplx *x)
{
    const int B = t->antennas, U = t->users, Q = t->planes;
    cplx *gram = calloc((size_t)U * (2 * U + 4 + Q), sizeof(cplx));
    if (!gram) return -1;
    cplx *l = gram + U * U, *matched = l + U * U, *x0 = matched + U, *y = x0 + U, *s = y + U;
    cplx *xq = s + U;

    double power = 0;
    for (int i = 0; i < B * U; i++) power += creal(h[i] * conj(h[i])) / (B * U);
    if (!t->normalize_matrix || power == 0) power = 1;
    for (int b = 0; b < B; b++)
        for (int u = 0; u < U; u++) {
            const cplx c = conj(h[b * U + u]) / power;
            matched[u] += c * r[b];
            for (int v = 0; v <= u; v++) gram[u * U + v] += c * h[b * U + v];
        }

    for (int k = 0; k < t->layers; k++) {
        const double rho = t->rho[k];
        for (int u = 0; u < U; u++) {
            for (int q = 0; q < Q; q++) {
                const cplx others = s[u] - (1 << q) * xq[q * U + u];
                const cplx v = t->gain[k * Q + q] * (rho * (x0[u] - others) + y[u]);
                xq[q * U + u] = clip(creal(v), 1) + I * clip(cimag(v), 1);
                s[u] = others + (1 << q) * xq[q * U + u];
            }
            x0[u] = matched[u] + rho * s[u] - y[u];
        }
        if (k == 0 || rho != t->rho[k - 1]) factorise(U, gram, rho, l);
        solve(U, l, x0);
        for (int u = 0; u < U; u++) y[u] += rho * (x0[u] - s[u]);
    }
    for (int u = 0; u < U; u++) x[u] = slice(creal(x0[u]), Q) + I * slice(cimag(x0[u]), Q);
    free(gram);
    return 0;
}

#ifndef PSADMM_NO_MAIN
static int fail(const char *message)
{
    fprintf(stderr, "%s\n", message);
    return 1;
}

int main(void)
{
    int B, U, qam, layers;
    if (scanf("%d %d %d %d", &B, &U, &qam, &layers) != 4)
        return fail("The input must start with: antennas users qam layers");
    const unfolded_table *table = unfolded_find(B, U, qam, layers);
    if (!table) return fail("table.h has no table of that size. Export one that has.");
    cplx *h = malloc(sizeof(cplx) * (B * U + B + U));
    if (!h) return fail("Out of memory.");
    cplx *r = h + B * U, *x = r + B;

    int count = 0;
    for (double re, im; scanf("%lf %lf", &re, &im) == 2;) {
        h[count++] = re + I * im;
        if (count < B * U + B) continue;
        count = 0;
        if (psadmm_detect(table, h, r, x)) return fail("Out of memory.");
        for (int u = 0; u < U; u++) printf("%g %g%c", creal(x[u]), cimag(x[u]), u + 1 < U ? ' ' : '\n');
    }
    free(h);
    return count || !feof(stdin) ? fail("The input is not whole vectors of number pairs.") : 0;
}
#endif

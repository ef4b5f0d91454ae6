/* A reference PS-ADMM detector in C99 that runs an exported table.
 *
 *   unfolded-export table=table.json output=table.h
 *   gcc -std=c99 -I. psadmm.c -lm -o psadmm
 *
 * It reads "antennas users qam layers", then for each vector the entries of H (row by row) and of
 * r as "real imaginary" pairs, and prints a line of decided symbols for each vector.
 *
 * As `psadmm llr`, it also reads N0 after each r, applies the table's factors by SNR, and prints
 * LLRs. The link.txt of golden vectors is such an input. unfolded/models/ps_admm/README.md has the
 * demapper's equations.
 */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifndef TABLE_HEADER
#define TABLE_HEADER "table.h"
#endif
#include TABLE_HEADER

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

/* ---- What depends on the SNR ---- */

typedef struct {
    double rho_factor, alpha_factor;
    unfolded_readout readout;
} setting;

static double linear(double from, double to, double share) { return from + share * (to - from); }

static double geometric(double from, double to, double share) { return from * pow(to / from, share); }

static double energy_of(const unfolded_table *t) { return 2.0 * (t->qam - 1) / 3; }

/* For N0 at unit channel power. Zero is unknown, and leaves the penalties as they are. */
static setting setting_at(const unfolded_table *t, double n0)
{
    if (!t->snr_count || n0 <= 0) {
        const unfolded_readout *a = &t->demapper->noisy, *b = &t->demapper->quiet;
        const double w = 1 - 1 / (1 + pow(t->demapper->quiet_below / fmax(n0 / t->antennas, 1e-6), 8));
        return (setting){1, 1, {linear(a->symbol_weight, b->symbol_weight, w),
                                linear(a->estimate_weight, b->estimate_weight, w),
                                linear(a->dual_weight, b->dual_weight, w),
                                geometric(a->rho_scale, b->rho_scale, w),
                                linear(a->noise_weight, b->noise_weight, w),
                                linear(a->correction_weight, b->correction_weight, w)}};
    }
    /* The SNR counts the table's users, however many send. Beyond the ends, the last point holds. */
    const double snr_db = 10 * log10(t->users * energy_of(t) / n0);
    const unfolded_snr_point *a = t->by_snr, *last = a + t->snr_count - 1;
    while (a < last && a[1].snr_db <= snr_db) a++;
    const unfolded_snr_point *b = a < last ? a + 1 : a;
    const double w = a < b ? fmax((snr_db - a->snr_db) / (b->snr_db - a->snr_db), 0) : 0;
    const double factor = geometric(a->rho_factor, b->rho_factor, w);
    const double share = linear(a->alpha_factor / a->rho_factor, b->alpha_factor / b->rho_factor, w);
    return (setting){factor, factor * share,
                     {linear(a->symbol_weight, b->symbol_weight, w),
                      linear(a->estimate_weight, b->estimate_weight, w),
                      linear(a->dual_weight, b->dual_weight, w),
                      geometric(a->rho_scale, b->rho_scale, w),
                      geometric(a->noise_weight, b->noise_weight, w),
                      geometric(a->correction_weight, b->correction_weight, w)}};
}

/* ---- The layers ---- */

/* One vector. All but h and r are for an H at unit power, which is h / sqrt(power). */
typedef struct {
    const unfolded_table *table;
    int users;
    const cplx *h, *r;
    double power, n0;
    setting at;
    cplx *gram, *matched, *x0, *y, *s, *xq, *work;
    cplx *factors; /* Room for a Cholesky factor for each layer, and one for the demapper */
    cplx *factor;  /* That of the last layer that has run */
    double rho;    /* Likewise */
} problem;

static double squared(cplx v) { return creal(v) * creal(v) + cimag(v) * cimag(v); }

static cplx decided(cplx v, int planes) { return slice(creal(v), planes) + I * slice(cimag(v), planes); }

/* Layers that have the same rho share one factor. */
static void run_layers(problem *p)
{
    const unfolded_table *t = p->table;
    const int U = p->users, Q = t->planes;
    const double unit = t->normalize_matrix ? 1 : 1 / p->power;
    for (int k = 0; k < t->layers; k++) {
        const double rho = p->rho = t->rho[k] * p->at.rho_factor * unit;
        for (int u = 0; u < U; u++) {
            for (int q = 0; q < Q; q++) {
                const double alpha = t->alpha[k * Q + q] * p->at.alpha_factor * unit, weight = 1 << q;
                cplx *xq = p->xq + q * U + u;
                const cplx others = p->s[u] - weight * *xq;
                const cplx v = weight / (weight * weight * rho - alpha) *
                               (rho * (p->x0[u] - others) + p->y[u]);
                *xq = clip(creal(v), 1) + I * clip(cimag(v), 1);
                p->s[u] = others + weight * *xq;
            }
            p->x0[u] = p->matched[u] + rho * p->s[u] - p->y[u];
        }
        int first = 0;
        while (t->rho[first] != t->rho[k]) first++;
        p->factor = p->factors + (size_t)first * U * U;
        if (first == k) factorise(U, p->gram, rho, p->factor);
        solve(U, p->factor, p->x0);
        for (int u = 0; u < U; u++) p->y[u] += rho * (p->x0[u] - p->s[u]);
    }
}

/* ---- The demapper ---- */

/* The LLR of bit j of a real or imaginary part, in the labels of 3GPP TS 38.211. */
static double llr_of(double part, double variance, int j, int planes)
{
    double total[2] = {-INFINITY, -INFINITY};
    for (int level = 1 - (1 << planes); level < 1 << planes; level += 2) {
        int folded = level;
        for (int i = 1; i <= j; i++) folded = (1 << (planes - i)) - abs(folded);
        const double a = total[folded < 0], b = -(part - level) * (part - level) / variance;
        total[folded < 0] = fmax(a, b) + log1p(exp(-fabs(a - b)));
    }
    return total[1] - total[0];
}

/* Above the SNRs of training, decisions that leave too large a residual get up to this variance. */
static double variance_of_failure(const problem *p, const cplx *estimate)
{
    const int B = p->table->antennas;
    double residual = 0;
    for (int b = 0; b < B; b++) {
        cplx error = p->r[b];
        for (int u = 0; u < p->users; u++)
            error -= p->h[b * p->users + u] * decided(estimate[u], p->table->planes);
        residual += squared(error) / p->power;
    }
    const double excess = residual / (fmax(p->n0, 1e-4) * (B + 3 * sqrt(B))) - 1;
    return (1 - p->n0 / B / p->table->demapper->check_below) * fmin(fmax(excess, 0), 1);
}

static void demap(problem *p, double *llrs)
{
    const int U = p->users, Q = p->table->planes;
    const unfolded_readout c = p->at.readout;
    cplx *estimate = p->work, *filtered = estimate + U, *column = filtered + U, *noise = column + U;
    double shift = p->rho, unsettled = 0;
    if (!p->table->demapper->shares_inverse) {
        shift = c.rho_scale * fmax(p->n0 / energy_of(p->table), 1e-4);
        p->factor = p->factors + (size_t)p->table->layers * U * U;
        factorise(U, p->gram, shift, p->factor);
    }
    for (int u = 0; u < U; u++) {
        estimate[u] = c.symbol_weight * p->s[u] + c.estimate_weight * p->x0[u] +
                      c.dual_weight * p->y[u] / p->rho;
        filtered[u] = p->matched[u] + shift * estimate[u];
    }
    solve(U, p->factor, filtered);
    for (int u = 0; u < U; u++) {
        double length = 0;
        for (int v = 0; v < U; v++) column[v] = u == v;
        solve(U, p->factor, column);
        for (int v = 0; v < U; v++) length += squared(column[v]);
        const int active = creal(p->gram[u * U + u]) > 1e-12;
        const double bias = fmax(active * (1 - shift * creal(column[u])), 1e-6);
        const cplx correction = active * (filtered[u] - estimate[u]) / bias;
        noise[u] = fmax(active * (creal(column[u]) - shift * length), 1e-9) / (bias * bias);
        estimate[u] = active * estimate[u] + correction;
        unsettled += c.correction_weight * squared(correction) / U;
    }
    const double least = fmax(variance_of_failure(p, estimate), 1e-6);
    for (int u = 0; u < U; u++) {
        const double variance = fmax(c.noise_weight * p->n0 * creal(noise[u]) + unsettled, least);
        for (int j = 0; j < Q; j++) {
            *llrs++ = llr_of(creal(estimate[u]), variance, j, Q);
            *llrs++ = llr_of(cimag(estimate[u]), variance, j, Q);
        }
    }
}

/* Detects one vector of up to t->users users, from h [antennas * users] and r [antennas].
 *
 * n0:   the noise variance, or 0 if it is not known.
 * x:    [users], the decided symbols.
 * llrs: null, or [users][2 * planes], log P(1)/P(0) in the order of 3GPP TS 38.211.
 *
 * Returns 0, or -1 without memory or for a number of users that the table does not serve. */
int psadmm_detect_soft(const unfolded_table *t, int users, const cplx *h, const cplx *r, double n0,
                       cplx *x, double *llrs)
{
    const int B = t->antennas, U = users, Q = t->planes;
    problem p = {.table = t, .users = U, .h = h, .r = r};
    if (U < 1 || U > t->users) return -1;
    if (!(p.gram = calloc((size_t)U * ((t->layers + 2) * U + 8 + Q), sizeof(cplx)))) return -1;
    p.matched = p.gram + U * U, p.x0 = p.matched + U, p.y = p.x0 + U, p.s = p.y + U;
    p.xq = p.s + U, p.work = p.xq + Q * U, p.factors = p.work + 4 * U;

    for (int i = 0; i < B * U; i++) p.power += squared(h[i]) / (B * U);
    if (p.power == 0) p.power = 1;
    for (int b = 0; b < B; b++)
        for (int u = 0; u < U; u++) {
            const cplx c = conj(h[b * U + u]) / p.power;
            p.matched[u] += c * r[b];
            for (int v = 0; v <= u; v++) p.gram[u * U + v] += c * h[b * U + v];
        }
    p.n0 = n0 / p.power;
    p.at = setting_at(t, p.n0);

    run_layers(&p);
    for (int u = 0; u < U; u++) x[u] = decided(p.x0[u], Q);
    if (llrs) demap(&p, llrs);
    free(p.gram);
    return 0;
}

/* The same for all of the table's users, without N0 and LLRs. */
int psadmm_detect(const unfolded_table *t, const cplx *h, const cplx *r, cplx *x)
{
    return psadmm_detect_soft(t, t->users, h, r, 0, x, 0);
}

#ifndef PSADMM_NO_MAIN
static int fail(const char *message)
{
    fprintf(stderr, "%s\n", message);
    return 1;
}

int main(int argument_count, char **arguments)
{
    const int soft = argument_count > 1;
    int B, U, qam, layers;
    if (soft && (argument_count > 2 || strcmp(arguments[1], "llr")))
        return fail("Usage: psadmm [llr] < input");
    if (scanf("%d %d %d %d", &B, &U, &qam, &layers) != 4)
        return fail("The input must start with: antennas users qam layers");
    const unfolded_table *table = unfolded_select(B, U, qam, layers);
    if (!table || !table->rho) return fail("The header has no table for that system. Export one.");
    const int bits = 2 * table->planes * U;
    cplx *h = malloc(sizeof(cplx) * (B * U + B + U));
    double *llrs = malloc(sizeof(double) * bits), n0 = 0;
    if (!h || !llrs) return fail("Out of memory.");
    cplx *r = h + B * U, *x = r + B;

    int count = 0;
    for (double re, im; scanf("%lf %lf", &re, &im) == 2;) {
        h[count++] = re + I * im;
        if (count < B * U + B) continue;
        if (soft && (scanf("%lf", &n0) != 1 || !(n0 >= 0)))
            return fail("Each r must be followed by its N0, which is not negative.");
        count = 0;
        if (psadmm_detect_soft(table, U, h, r, n0, x, soft ? llrs : 0)) return fail("Out of memory.");
        for (int i = 0; soft && i < bits; i++) printf("%.9g%c", llrs[i], i + 1 < bits ? ' ' : '\n');
        for (int u = 0; !soft && u < U; u++)
            printf("%g %g%c", creal(x[u]), cimag(x[u]), u + 1 < U ? ' ' : '\n');
    }
    free(h), free(llrs);
    return count || !feof(stdin) ? fail("The input is not whole vectors of number pairs.") : 0;
}
#endif

/* Exact maximum-likelihood detection: a depth-first sphere decoder in the order of Schnorr and
 * Euchner (1994), on the sorted real triangular system of Wuebben et al. (2001). */
#define _POSIX_C_SOURCE 199309L
#include <complex.h>
#include <math.h>
#include <time.h>

enum { MOST = 64 }; /* Real dimensions */

typedef struct {
    int n, order[MOST];
    double r[MOST][MOST]; /* Upper triangular, with R^T R the Gram matrix in that order */
} triangle;

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + 1e-9 * (double)t.tv_nsec;
}

/* Cholesky, with the weakest remaining column first, so that the search starts at a strong one. */
static void factorize(triangle *t, const float complex *h, int antennas, int users)
{
    const int n = t->n = 2 * users;
    double complex gram[MOST / 2][MOST / 2] = {{0}};
    double left[MOST][MOST], rows[MOST][MOST];
    int taken[MOST] = {0};
    for (int b = 0; b < antennas; b++)
        for (int i = 0; i < users; i++)
            for (int j = 0; j <= i; j++) gram[i][j] += conj(h[b * users + i]) * h[b * users + j];
    for (int i = 0; i < users; i++)
        for (int j = 0; j < users; j++) {
            const double complex g = j <= i ? gram[i][j] : conj(gram[j][i]);
            left[2 * i][2 * j] = left[2 * i + 1][2 * j + 1] = creal(g);
            left[2 * i + 1][2 * j] = cimag(g), left[2 * i][2 * j + 1] = -cimag(g);
        }
    for (int k = 0; k < n; k++) {
        int p = -1;
        for (int i = 0; i < n; i++)
            if (!taken[i] && (p < 0 || left[i][i] < left[p][p])) p = i;
        taken[t->order[k] = p] = 1;
        const double scale = 1 / sqrt(left[p][p]);
        for (int j = 0; j < n; j++) rows[k][j] = left[p][j] * scale;
        for (int i = 0; i < n; i++)
            for (int j = 0; !taken[i] && j < n; j++) left[i][j] -= rows[k][i] * rows[k][j];
    }
    for (int k = 0; k < n; k++)
        for (int j = k; j < n; j++) t->r[k][j] = rows[k][t->order[j]];
}

typedef struct {
    const triangle *t;
    double peak, y[MOST], x[MOST], best[MOST], radius;
} tree;

/* Tries the levels of dimension k from the nearest outwards, while they lie inside the sphere. */
static void descend(tree *s, int k, double cost)
{
    const double *row = s->t->r[k];
    double centre = s->y[k];
    for (int j = k + 1; j < s->t->n; j++) centre -= row[j] * s->x[j];
    centre /= row[k];
    double below = fmin(fmax(2 * floor((centre - 1) / 2) + 1, -s->peak - 2), s->peak);
    double above = below + 2;
    while (below >= -s->peak || above <= s->peak) {
        const int down = above > s->peak || (below >= -s->peak && centre - below < above - centre);
        s->x[k] = down ? below : above;
        const double miss = row[k] * (s->x[k] - centre), total = cost + miss * miss;
        if (!(total < s->radius)) return;
        if (k == 0) {
            s->radius = total;
            for (int j = 0; j < s->t->n; j++) s->best[j] = s->x[j];
            return;
        }
        descend(s, k - 1, total);
        if (down) below -= 2;
        else above += 2;
    }
}

static void detect(const triangle *t, const float complex *h, const float complex *r, int antennas,
                   int side, float *x)
{
    const int users = t->n / 2;
    double complex matched[MOST / 2] = {0};
    tree s = {.t = t, .peak = side - 1, .radius = INFINITY};
    for (int b = 0; b < antennas; b++)
        for (int u = 0; u < users; u++) matched[u] += conj(h[b * users + u]) * r[b];
    for (int k = 0; k < t->n; k++) {
        const int i = t->order[k];
        s.y[k] = i % 2 ? cimag(matched[i / 2]) : creal(matched[i / 2]);
        for (int j = 0; j < k; j++) s.y[k] -= t->r[j][k] * s.y[j];
        s.y[k] /= t->r[k][k];
    }
    descend(&s, t->n - 1, 0);
    for (int k = 0; k < t->n; k++) x[t->order[k]] = (float)s.best[k];
}

/* h is [channels][antennas][users], r [channels][vectors][antennas], x
 * [channels][vectors][users][2] and seconds [channels][vectors]. A channel's first vector bears the
 * time of its factorisation. */
void sphere_decode(const float complex *h, const float complex *r, float *x, double *seconds,
                   int channels, int vectors, int antennas, int users, int side)
{
    triangle t;
    for (long i = 0; i < (long)channels * vectors; i++) {
        const float complex *own = h + i / vectors * antennas * users;
        const double start = now();
        if (i % vectors == 0) factorize(&t, own, antennas, users);
        detect(&t, own, r + i * antennas, antennas, side, x + 2 * i * users);
        seconds[i] = now() - start;
    }
}

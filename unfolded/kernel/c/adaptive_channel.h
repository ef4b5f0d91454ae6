/* Adaptive PS-ADMM, once for each channel. The reference is unfolded/models/adaptive/channel.py. */

/* The values are these, and then a record of RECORD floats for each layer. */
enum {
    RHO, BALANCE, EASE, REACH, FALLOFF, OWN_NOISE, OWN_LEAK, PRIOR_LEAK, DOUBT_LEAK,
    DOUBT_SHARPNESS, SCATTER, TEMPER, THAW, ANCHOR, LLR_LIMIT, RECORDS
};
enum { BASES = 0, SHRINK = 4, SPREAD = 5, TRENDS = 6, RECORD = TRENDS + 4 * TRAITS };

#define LEAST_SHIFT 1e-6f
#define MOST_SHIFT 1e3f
#define IDLE_POWER 1e-16f /* As a share of the strongest user's. */

/* Each branch's d. Its directions lead the pivoted Cholesky factor of N0 W. */
static void form_dither(state *s, const float *inverse)
{
    static const double radicands[DIRECTIONS] = {1.25, 2,  3,  7,  11, 13, 17, 19,
                                                 23,   29, 31, 37, 41, 43, 47, 53};
    float *left = s->work, pattern[MAX_BRANCHES][DIRECTIONS][2], radii[MAX_BRANCHES], first = 0;
    int rank = 0;
    for (int j = 1; j < s->model.branches; j++) radii[j] = powf((float)j, s->values[REACH]);
    for (int u = 0; u < s->users; u++)
        left[u] = COLUMN(inverse, u)[u] * s->weights[u] * s->weights[u];
    for (; rank < DIRECTIONS && rank < s->users; rank++) {
        int pivot = 0;
        for (int u = 1; u < s->users; u++)
            if (left[u] > left[pivot]) pivot = u;
        if (!rank) first = left[pivot];
        if (!(left[pivot] > 1e-5f * first)) break;
        float *column = COLUMN(s->spare, rank), reciprocal = 1 / sqrtf(left[pivot]);
        EACH_VECTOR(i) {
            vec scale = AT(s->weights + i) * s->weights[pivot];
            AT(column + i) = AT(COLUMN(inverse, pivot) + i) * scale;
            AT(column + s->im + i) = AT(COLUMN(inverse, pivot) + s->im + i) * scale;
        }
        deduct(s, column, s->spare, rows_of(s, s->spare + pivot), 0, s->users, 1, rank);
        rescale(s, column, reciprocal);
        EACH_VECTOR(i) {
            vec a = AT(column + i), b = AT(column + s->im + i);
            AT(left + i) -= a * a + b * b;
        }
        left[pivot] = 0;
        double turns = sqrt(radicands[rank]) + (rank ? 0 : 0.5);
        float angle = (float)(6.283185307179586 * (turns - (int)turns));
        float cosine = cosf(angle), sine = sinf(angle), imag = 0;
        float real = sqrtf(s->n0) * powf((float)(rank + 1), -s->values[FALLOFF]);
        for (int j = 1; j < s->model.branches; j++) {
            float turned = real * cosine - imag * sine;
            imag = real * sine + imag * cosine, real = turned;
            pattern[j][rank][0] = radii[j] * real, pattern[j][rank][1] = radii[j] * imag;
        }
    }
    product(s, COLUMN(s->dither, 1), s->spare, (factor){pattern[1][0], 2, 2 * DIRECTIONS, 1}, 0,
            s->users, s->model.branches - 1, rank, ASSIGN);
}

/* Sets each user's 1 / sqrt(G_uu), or zero if it is idle. Returns the geometric mean of the active
 * users' G_uu. */
static float weigh_users(state *s)
{
    float strongest = 0, *powers = s->variance;
    int active = 0;
    EACH_VECTOR(i) AT(s->weights + i) = AT(s->edge + i) = splat(0), AT(powers + i) = splat(1);
    for (int u = 0; u < s->users; u++) {
        float power = COLUMN(s->gram, u)[u];
        if (power > strongest) strongest = power;
    }
    for (int u = 0; u < s->users; u++) {
        float power = COLUMN(s->gram, u)[u];
        if (power > IDLE_POWER * strongest) {
            powers[u] = power, s->weights[u] = 1 / sqrtf(power), active++;
            s->edge[u] = (float)((1 << s->planes[u]) - 2);
        } else {
            s->planes[u] = 0, s->present |= 1;
        }
    }
    vec logs = splat(0);
    EACH_VECTOR(i) logs += logarithm(AT(powers + i));
    return active ? expf(total(logs) / (float)active) : 1;
}

/* Es of the users from i on. */
INLINE vec energy(const state *s, int i)
{
    return (AT(s->edge + i) + 1) * (AT(s->edge + i) + 3) * (2.0f / 3);
}

static void adaptive_factorize(state *s)
{
    form_gram(s, s->model.branches > 1);
    float mean = weigh_users(s), rho = s->values[RHO];
    s->n0 = fmaxf(s->n0, LEAST_SHIFT * mean / rho);
    EACH_VECTOR(i) { /* `variance` holds G_uu so far. */
        vec n = least(s->n0 / AT(s->variance + i), splat(1e12f));
        vec tilt = exponential(s->values[BALANCE] * logarithm(mean / AT(s->variance + i)));
        vec shift = least(rho * s->n0 / mean * tilt, splat(MOST_SHIFT));
        shift /= 1 + shift * s->values[EASE] * energy(s, i) * n * n / (n * n * n + 1);
        AT(s->shifts + i) = most(shift, splat(LEAST_SHIFT));
    }
    invert(s, s->filter, s->weights, s->shifts);
    if (s->model.branches > 1) form_dither(s, s->filter);

    EACH_VECTOR(i) AT(s->variance + i) = splat(1);
    for (int u = 0; u < s->users; u++) s->variance[u] = COLUMN(s->filter, u)[u];
    EACH_VECTOR(i) {
        vec diagonal = AT(s->variance + i), weight = AT(s->weights + i);
        vec mu = most(1 - AT(s->shifts + i) * diagonal, splat(1e-6f));
        AT(s->unbias + i) = weight / mu;
        vec variance = least(s->n0 * diagonal * weight * weight / mu, splat(1e18f));
        AT(s->variance + i) = variance;
        AT(s->confidence + i) = blend(weight > 0, 1 / root(variance), splat(0));
        AT(s->traits[0] + i) = 0.8f - mu;
        AT(s->traits[1] + i) = 0.5f - least(mu / diagonal, splat(1));
        AT(s->traits[2] + i) = 1 - 4 / (variance * variance + 4);
        AT(s->blur + i) = variance / (variance + energy(s, i));
    }
    for (int v = 0; v < s->users; v++) {
        float *filter = COLUMN(s->filter, v), *coupling = COLUMN(s->coupling, v);
        float weight = s->weights[v], leak = weight > 0 ? -s->shifts[v] / weight : 0;
        EACH_VECTOR(i) for (ptrdiff_t at = i; at < 2 * s->im; at += s->im) {
            vec entry = AT(filter + at) * AT(s->unbias + i);
            AT(filter + at) = entry * weight, AT(coupling + at) = entry * leak;
        }
        coupling[v] = weight > 0;
    }
}

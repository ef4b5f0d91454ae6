/* The references are integer.py and integer_guard.py in unfolded/adaptive/bit_true. */
#include "bit_true.h"

static int64_t power_of_two(int bits) { return (int64_t)1 << bits; }

/* x / 2^bits, rounded half up. It shifts no negative number, which C leaves to the compiler. */
static int64_t shift(int64_t x, int bits)
{
    if (bits <= 0) return x * power_of_two(-bits);
    x += power_of_two(bits - 1);
    return x >= 0 ? x >> bits : -1 - ((-1 - x) >> bits);
}

static int64_t clip(int64_t x, int64_t limit)
{
    return x > limit ? limit : x < -limit ? -limit : x;
}

static int32_t saturate(int64_t x, unfolded_format format)
{
    return (int32_t)clip(x, power_of_two(format.bits - 1) - 1);
}

static int64_t boundary(const unfolded_formats *f, int64_t t, int planes)
{
    int64_t edge = planes ? (power_of_two(planes) - 2) * power_of_two(f->t.fraction) : 0;
    return shift(clip(t, edge), f->t.fraction + 1) * power_of_two(f->t.fraction + 1);
}

static int64_t margin(const unfolded_formats *f, int64_t t, int64_t slope, int planes)
{
    int64_t steep = shift(slope * (t - boundary(f, t, planes)), f->slope.fraction);
    return clip(steep, power_of_two(f->t.fraction));
}

/* Layer k, from the p `before` it, which is null for the first. */
static void layer(const unfolded_formats *f, const unfolded_integers *c, int k, const int32_t *z,
                  const int32_t *before, int32_t *t, int32_t *s, int32_t *p)
{
    const int fraction = f->coefficient.fraction;
    for (int u = 0; u < c->users; u++) {
        const int own = k * c->users + u;
        int64_t product[2] = {0, 0};
        for (int v = 0; before && v < c->users; v++) {
            int64_t real = c->coupling[2 * (u * c->users + v)];
            int64_t imag = c->coupling[2 * (u * c->users + v) + 1];
            product[0] += real * before[2 * v] - imag * before[2 * v + 1];
            product[1] += real * before[2 * v + 1] + imag * before[2 * v];
        }
        for (int i = 2 * u; i < 2 * u + 2; i++) {
            int64_t old = before ? before[i] : 0;
            int64_t residual =
                saturate(z[i] - shift(product[i % 2], f->coupling.fraction), f->residual);
            t[i] = saturate(old + shift(c->step[own] * residual, fraction), f->t);
            int64_t level =
                boundary(f, t[i], c->planes[u]) + margin(f, t[i], c->slope[own], c->planes[u]);
            s[i] = saturate(shift(c->gain[own] * level, fraction), f->s);
            int64_t push =
                c->reflection[own] * ((int64_t)s[i] - t[i]) + c->memory[own] * (old - s[i]);
            p[i] = saturate(s[i] + shift(push, fraction), f->p);
        }
    }
}

static int64_t doubt(const unfolded_formats *f, const unfolded_integers *c, const int32_t *t, int u)
{
    int64_t a = margin(f, t[2 * u], c->doubt_slope[u], c->planes[u]);
    int64_t b = margin(f, t[2 * u + 1], c->doubt_slope[u], c->planes[u]);
    return power_of_two(f->t.fraction + 1) - shift(a * a + b * b, f->t.fraction);
}

/* The reciprocal of user u's variance. */
static int64_t precision(const unfolded_formats *f, const unfolded_integers *c, const int32_t *t,
                         int u)
{
    int64_t leaked = 0;
    for (int v = 0; v < c->users; v++) {
        if (v == u) continue;
        int64_t real = c->coupling[2 * (u * c->users + v)];
        int64_t imag = c->coupling[2 * (u * c->users + v) + 1];
        leaked += (real * real + imag * imag) * doubt(f, c, t, v);
    }
    leaked = shift(leaked, 2 * f->coupling.fraction + f->t.fraction - f->variance.fraction);
    int64_t variance = c->least_variance[u] + shift(c->doubt_leak * leaked, f->slope.fraction);
    variance = variance < 1 ? 1 : saturate(variance, f->variance);
    return saturate(power_of_two(f->variance.fraction + f->precision.fraction) / variance,
                    f->precision);
}

/* The squared distance of t from the nearest level whose bit q is 0, less that for 1. */
static int64_t metric(const unfolded_formats *f, int64_t t, int planes, int q)
{
    int64_t least[2] = {INT64_MAX, INT64_MAX};
    for (int rank = 0; rank < 1 << planes; rank++) {
        int64_t level = 2 * rank + 1 - (1 << planes);
        int64_t cost = level * (level * power_of_two(f->t.fraction) - 2 * t);
        int bit = !((rank ^ rank >> 1) >> (planes - 1 - q) & 1);
        if (cost < least[bit]) least[bit] = cost;
    }
    return least[0] - least[1];
}

void unfolded_bit_true(const unfolded_formats *f, const unfolded_integers *c, const int32_t *z,
                       int32_t *t, int32_t *s, int32_t *p, int32_t *llrs)
{
    const int size = 2 * c->users, excess = f->t.fraction + f->precision.fraction - f->llr.fraction;
    for (int k = 0; k < c->layers; k++)
        layer(f, c, k, z, k ? p + (k - 1) * size : 0, t + k * size, s + k * size, p + k * size);
    t += (c->layers - 1) * size;
    for (int u = 0; u < c->users; u++) {
        int64_t weight = precision(f, c, t, u);
        for (int b = 0; b < c->width; b++) {
            int64_t gap =
                b < 2 * c->planes[u] ? metric(f, t[2 * u + b % 2], c->planes[u], b / 2) : 0;
            llrs[u * c->width + b] = saturate(shift(gap * weight, excess), f->llr);
        }
    }
}

/* ---- The guard ---- */

enum { LOG = UNFOLDED_LOG_FRACTION, ONE = 1 << LOG, UNIT_COST = 1 << UNFOLDED_COST_FRACTION };
enum { LN_2 = 177, LOG2_E = 369, LEAST_DOUBT = 82 };

static int64_t positive(int64_t x) { return x > 0 ? x : 0; }

/* x / 2^bits, rounded down. */
static int64_t drop(int64_t x, int bits) { return shift(x - power_of_two(bits - 1), bits); }

/* The natural logarithm of a cost, from Mitchell's straight lines between powers of two. */
static int64_t logarithm(int64_t cost)
{
    int top = 0;
    while (cost >> (top + 1)) top++;
    return shift(((top - UNFOLDED_COST_FRACTION - 1) * ONE + (cost * ONE >> top)) * LN_2, LOG);
}

static int64_t softplus(int64_t x) { return positive(x) + positive(LN_2 - (x < 0 ? -x : x) / 4); }

static int64_t add_logs(int64_t a, int64_t b) { return a + softplus(b - a); }

static int64_t level_of(const unfolded_formats *f, const unfolded_integers *c, const int32_t *t,
                        int i)
{
    return clip(2 * drop(t[i], f->t.fraction + 1) + 1, power_of_two(c->planes[i / 2]) - 1);
}

/* The cost of t's decisions, and their `distance` from MMSE's centre. */
static int64_t cost_of(const unfolded_formats *f, const unfolded_integers *c,
                       const unfolded_guard *g, const int32_t *t, const int32_t *centre,
                       int64_t *distance)
{
    const int64_t unit = power_of_two(f->t.fraction);
    int64_t sum = 0, flat = 0;
    for (int u = 0; u < c->users; u++) {
        int64_t image[2] = {0, 0};
        for (int v = 0; v < c->users; v++) {
            const int64_t a = level_of(f, c, t, 2 * v) * unit - centre[2 * v];
            const int64_t b = level_of(f, c, t, 2 * v + 1) * unit - centre[2 * v + 1];
            const int32_t *entry = g->metric + 2 * (u * c->users + v);
            image[0] += entry[0] * a - entry[1] * b;
            image[1] += entry[0] * b + entry[1] * a;
        }
        for (int i = 2 * u; i < 2 * u + 2; i++) {
            const int64_t x = level_of(f, c, t, i);
            sum += (x * unit - centre[i]) * clip(shift(image[i % 2], f->t.fraction), INT32_MAX);
            flat += g->flat[u] * x * x;
        }
    }
    *distance = positive(clip(shift(sum, f->t.fraction), INT32_MAX));
    return *distance - flat;
}

void unfolded_bit_true_guarded(const unfolded_formats *f, const unfolded_integers *c,
                               const unfolded_guard *g, const int32_t *t, const int32_t *mmse,
                               const int32_t *centre, int32_t *llrs)
{
    int64_t count = 0, doubts = 0, distance, unused, sums[UNFOLDED_GUARD_OUTPUTS] = {0};
    for (int u = 0; u < c->users; u++)
        if (c->planes[u]) count++, doubts += doubt(f, c, t, u);
    count += !count;
    const int64_t cost = cost_of(f, c, g, t, centre, &distance);
    const int64_t lead = clip(cost_of(f, c, g, mmse, centre, &unused) - cost, 1000 * UNIT_COST);
    const int64_t features[UNFOLDED_GUARD_FEATURES] = {
        logarithm(shift(doubts, f->t.fraction - UNFOLDED_COST_FRACTION) / count + LEAST_DOUBT),
        clip(logarithm(distance / count + UNIT_COST / 2), 6 * ONE),
        logarithm(UNIT_COST + positive(lead)), logarithm(UNIT_COST + positive(-lead))};
    for (int o = 0; o < UNFOLDED_GUARD_OUTPUTS; o++) {
        for (int i = 0; i < UNFOLDED_GUARD_FEATURES; i++) sums[o] += g->weights[o][i] * features[i];
        sums[o] = clip(shift(sums[o], LOG), 10 * ONE);
    }
    const int excess = f->t.fraction + f->precision.fraction - LOG;
    for (int u = 0; u < c->users; u++) {
        const int32_t *steady = g->steady + u * UNFOLDED_GUARD_OUTPUTS;
        const int64_t weight = add_logs(steady[0] + sums[0], steady[1] + sums[1]);
        const int64_t power = clip(shift(-(steady[2] + sums[2]) * LOG2_E, LOG), 16 * ONE),
                      whole = drop(power, LOG);
        const int64_t factor = (ONE + power - whole * ONE) * power_of_two((int)whole + 16);
        const int64_t own = saturate(shift(precision(f, c, t, u) * factor, LOG + 16), f->precision);
        for (int b = 0; b < c->width; b++) {
            const int carried = b < 2 * c->planes[u], i = 2 * u + b % 2;
            const int64_t layers =
                carried ? clip(shift(metric(f, t[i], c->planes[u], b / 2) * own, excess), 36 * ONE)
                        : 0;
            const int64_t linear =
                carried ? clip(shift(metric(f, mmse[i], c->planes[u], b / 2) * g->mmse_precision[u],
                                     excess),
                               36 * ONE)
                        : 0;
            const int64_t one = add_logs(-softplus(-layers), weight - softplus(-linear));
            const int64_t zero = add_logs(-softplus(layers), weight - softplus(linear));
            llrs[u * c->width + b] = saturate(shift(one - zero, LOG - f->llr.fraction), f->llr);
        }
    }
}

/* The reference is unfolded/models/adaptive/integer.py. */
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

/* The reciprocal of user u's variance. */
static int64_t precision(const unfolded_formats *f, const unfolded_integers *c, const int32_t *t,
                         int u)
{
    int64_t leaked = 0;
    for (int v = 0; v < c->users; v++) {
        if (v == u) continue;
        int64_t a = margin(f, t[2 * v], c->doubt_slope[v], c->planes[v]);
        int64_t b = margin(f, t[2 * v + 1], c->doubt_slope[v], c->planes[v]);
        int64_t real = c->coupling[2 * (u * c->users + v)];
        int64_t imag = c->coupling[2 * (u * c->users + v) + 1];
        int64_t doubt = power_of_two(f->t.fraction + 1) - shift(a * a + b * b, f->t.fraction);
        leaked += (real * real + imag * imag) * doubt;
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

/* LLRs of Gray-labelled QAM from an estimate with Gaussian noise. */

/* The LLRs of the real or imaginary parts x of symbols with 2^planes levels.
 *
 * The opposite half of the levels may be too far for its sum of exponentials. Then its nearest
 * level stands for it. */
INLINE void demap_parts(vec x, vec precision, int planes, vec *llr)
{
    const int levels = 1 << planes;
    vec peak = splat((float)(levels - 1)), sum[2][MAX_PLANES], nearest[2][MAX_PLANES];
    vec decided = 2 * round_down(clip(x, peak) * 0.5f) + 1;
    UNROLLED for (int q = 0; q < planes; q++) {
        sum[0][q] = sum[1][q] = splat(0);
        nearest[0][q] = nearest[1][q] = splat(-INFINITY);
    }
    UNROLLED for (int i = 0; i < levels; i++) {
        vec level = splat((float)(levels - 1 - 2 * i));
        vec logit = (level - decided) * (2 * x - level - decided) * precision;
        vec weight = exponential(logit);
        UNROLLED for (int q = 0; q < planes; q++) {
            int bit = (((i ^ i >> 1) >> (planes - 1 - q)) ^ (q > 0)) & 1;
            sum[bit][q] += weight;
            nearest[bit][q] = most(logit, nearest[bit][q]);
        }
    }
    UNROLLED for (int q = 0; q < planes; q++) {
        vec rough = nearest[1][q] - nearest[0][q];
        mask one = rough > 64, zero = rough < -64;
        vec ratio = blend(zero, splat(1), sum[1][q]) / blend(one, splat(1), sum[0][q]);
        llr[q] = logarithm(ratio) + blend(one | zero, rough, splat(0));
    }
}

/* Writes the users among `first` and its LANES - 1 successors that have this many planes. */
INLINE void demap_users(const state *s, float *to, const float *x, vec precision, float softness,
                        int first, int planes)
{
    vec llr[2][MAX_PLANES];
    UNROLLED for (int part = 0; part < 2; part++) {
        demap_parts(AT(x + part * s->im + first), precision, planes, llr[part]);
        UNROLLED for (int q = 0; q < planes; q++)
            llr[part][q] /= 1 + softness * magnitude(llr[part][q]);
    }
    for (int i = 0; i < LANES && first + i < s->users; i++) {
        if (s->planes[first + i] != planes) continue;
        float *own = to + (first + i) * 2 * s->model.planes;
        UNROLLED for (int b = 0; b < 2 * planes; b++) own[b] = llr[b % 2][b / 2][i];
    }
}

/* LLRs [users][2 * model.planes] that level off at 1 / softness. Bits that a user lacks are zero.
 */
static void demap(const state *s, float *to, const float *x, const float *variance, float softness)
{
    if (s->present != 1u << s->model.planes)
        memset(to, 0, sizeof *to * (size_t)(2 * s->users * s->model.planes));
    for (int i = 0; i < s->users; i += LANES) {
        vec precision = 1 / most(least(AT(variance + i), splat(1e30f)), splat(1e-6f));
        if (s->present & 1 << 1) demap_users(s, to, x, precision, softness, i, 1);
        if (s->present & 1 << 2) demap_users(s, to, x, precision, softness, i, 2);
        if (s->present & 1 << 3) demap_users(s, to, x, precision, softness, i, 3);
        if (s->present & 1 << 4) demap_users(s, to, x, precision, softness, i, 4);
        if (s->present & 1 << 5) demap_users(s, to, x, precision, softness, i, 5);
    }
}

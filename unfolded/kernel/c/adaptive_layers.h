/* The layers of adaptive PS-ADMM. The reference is unfolded/models/adaptive/iteration.py. */

#define SIGNAL_LIMIT 1048576.0f

/* The signals of a group. Branch j of vector n is column n * branches + j of p and t. The last
 * layers' t are kept, and t[0] is the very last. */
typedef struct {
    float *z, *p, *t[KEPT_LAYERS], *spare;
} signals;

static signals signals_of(const state *s)
{
    const int columns = s->model.branches > GROUP ? s->model.branches : GROUP;
    signals v = {.z = s->work, .p = COLUMN(s->work, GROUP)};
    for (int age = 0; age < KEPT_LAYERS; age++) v.t[age] = COLUMN(v.p, (1 + age) * columns);
    v.spare = COLUMN(v.p, (1 + KEPT_LAYERS) * columns);
    return v;
}

INLINE const float *record(const state *s, int vector, int layer)
{
    return s->values + vector * s->values_stride + RECORDS + layer * RECORD;
}

/* Each user's step, slope, reflection, memory and gain in a layer, `im` floats apart. */
INLINE void form_coefficients(const state *s, float *to, const float *values)
{
    EACH_VECTOR(i) {
        UNROLLED for (int c = 0; c < 4; c++) {
            vec sum = splat(c == 1 ? 0 : values[BASES + c]);
            UNROLLED for (int n = 0; n < TRAITS; n++) sum =
                add_product(sum, splat(values[TRENDS + TRAITS * c + n]), AT(s->traits[n] + i));
            if (c == 1) sum = 1 + values[BASES + c] * exponential(sum) * AT(s->confidence + i);
            AT(to + c * s->im + i) = sum;
        }
        AT(to + 4 * s->im + i) = 1 - values[SHRINK] * AT(s->blur + i);
    }
}

/* The decision boundary nearest to t. */
INLINE vec boundary(vec t, vec edge) { return 2 * round_down(clip(t, edge) * 0.5f + 0.5f); }

/* Turns t from F p into the layer's t, and moves p on unless the layer is the `last`. */
INLINE void advance(const state *s, const float *z, float *p, float *t, int last,
                    const float *dither, float spread)
{
    const ptrdiff_t im = s->im;
    const float *edges = s->edge, *coefficients = s->coefficients;
    for (ptrdiff_t i = 0; i < im; i += LANES) {
        const float *c = coefficients + i;
        UNROLLED for (int part = 0; part < 2; part++) {
            const ptrdiff_t at = i + part * im;
            vec before = AT(p + at), x = add_product(before, AT(c), AT(z + at) - AT(t + at));
            AT(t + at) = x;
            if (last) continue;
            if (dither) x = add_product(x, splat(spread), AT(dither + at));
            vec b = boundary(x, AT(edges + i));
            vec level = AT(c + 4 * im) * (b + clip(AT(c + im) * (x - b), splat(1)));
            vec after = add_product(level, AT(c + 2 * im), level - x);
            after = add_product(after, AT(c + 3 * im), before - level);
            AT(p + at) = clip(after, splat(SIGNAL_LIMIT));
        }
    }
}

static void run_layers(const state *s, signals v, int count)
{
    const int branches = s->model.branches, layers = s->model.layers;
    multiply(s, v.z, s->filter, s->matched, count);
    for (int n = 0; n < count; n++)
        EACH_PART(i) AT(COLUMN(v.z, n) + i) = clip(AT(COLUMN(v.z, n) + i), splat(SIGNAL_LIMIT));
    for (int k = 0; k < layers; k++) {
        /* Until the layers that are kept, one buffer serves. */
        int left = layers - 1 - k, oldest = branches > 1 ? KEPT_LAYERS - 1 : 0;
        float *p = v.p, *t = v.t[left < oldest ? left : oldest];
        if (k) multiply(s, t, s->coupling, p, count * branches);
        else clear(s, p, count * branches), clear(s, t, count * branches);
        for (int n = 0; n < count; n++) {
            const float *values = record(s, n, k), *z = COLUMN(v.z, n);
            if (!n || s->values_stride) form_coefficients(s, s->coefficients, values);
            for (int j = 0; j < branches; j++) {
                ptrdiff_t at = (n * branches + j) * s->ld;
                if (!left) advance(s, z, p + at, t + at, 1, 0, 0);
                else if (!j) advance(s, z, p + at, t + at, 0, 0, 0);
                else advance(s, z, p + at, t + at, 0, COLUMN(s->dither, j), values[SPREAD]);
            }
        }
    }
}

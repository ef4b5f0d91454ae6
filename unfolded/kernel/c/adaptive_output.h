/* From the last layers to estimates and LLRs. The reference is unfolded/models/adaptive/output.py.
 * Candidate age * branches + j is branch j, `age` layers before the end. */

INLINE vec decide(vec t, vec edge) { return 2 * round_down(clip(t, edge + 1) * 0.5f) + 1; }

/* |r - H x|^2 for the decisions of each candidate, less that of candidate 0, whose decisions are
 * `first`. With e = x - first, that is e^H (G e - 2 pull), and most e are sparse or zero. */
static void measure_misfits(const state *s, signals v, int vector, int ages, float *misfits)
{
    float *first = v.spare, *pull = COLUMN(v.spare, 1), *e = COLUMN(v.spare, 2);
    float *image = COLUMN(v.spare, 3);
    const int branches = s->model.branches;
    const ptrdiff_t im = s->im;
    int has_pull = 0;
    for (int j = 0; j < branches; j++)
        for (int age = 0; age < ages; age++) {
            const float *t = COLUMN(v.t[age], vector * branches + j);
            mask differs = {0}, changed = {0};
            EACH_VECTOR(i) UNROLLED for (int part = 0; part < 2; part++) {
                const ptrdiff_t at = i + part * im;
                vec x = decide(AT(t + at), AT(s->edge + i));
                if (!j && !age) AT(first + at) = x, AT(e + at) = splat(0);
                x -= AT(first + at);
                differs |= x != 0, changed |= x != AT(e + at);
                AT(e + at) = x;
            }
            float *misfit = misfits + age * branches + j;
            if (!any(differs) || (age && !any(changed))) {
                *misfit = any(differs) ? misfit[-branches] : 0;
                continue;
            }
            if (!has_pull++) {
                multiply(s, pull, s->gram, first, 1);
                EACH_PART(i) AT(pull + i) = AT(COLUMN(s->matched, vector) + i) - AT(pull + i);
            }
            EACH_PART(i) AT(image + i) = -2 * AT(pull + i);
            for (int u = 0; u < s->users; u++)
                if (e[u] != 0 || e[im + u] != 0)
                    strip(s, image, COLUMN(s->gram, u), columns_of(s, e + u), 0, s->users, 1, ADD,
                          1);
            *misfit = dot(s, e, image);
        }
}

/* Puts |F|^2, without its diagonal, in `spare`, and the variance that no doubt adds to in `noise`.
 */
static void prepare_leaks(state *s, float *scratch)
{
    float *priors = scratch, *leaked = COLUMN(scratch, 1);
    const float *c = s->values;
    for (int v = 0; v < s->users; v++) {
        const float *f = COLUMN(s->coupling, v);
        float *leak = COLUMN(s->spare, v);
        EACH_VECTOR(i) {
            vec a = AT(f + i), b = AT(f + s->im + i);
            AT(leak + i) = least(a * a + b * b, splat(1e18f)), AT(leak + s->im + i) = splat(0);
        }
        leak[v] = 0;
    }
    /* The leaks are real, so two real vectors can share a column: one in each part. */
    EACH_VECTOR(i) {
        AT(priors + i) = s->n0 * AT(s->weights + i) * AT(s->weights + i) / AT(s->shifts + i);
        AT(priors + s->im + i) = AT(s->blur + i) * energy(s, i);
    }
    multiply(s, leaked, s->spare, priors, 1);
    EACH_VECTOR(i) {
        vec variance = AT(s->variance + i);
        vec noise = most(variance - AT(leaked + i), AT(s->shifts + i) * AT(priors + i));
        AT(s->noise + i) = c[OWN_NOISE] * noise + c[OWN_LEAK] * most(variance - noise, splat(0)) +
                           c[PRIOR_LEAK] * AT(leaked + s->im + i);
    }
    s->has_readout = 1;
}

/* From 0 for estimates far from any decision boundary, to 2 for those on two of them. */
INLINE vec doubt(const state *s, const float *t, int i)
{
    vec slope = 1 + s->values[DOUBT_SHARPNESS] * AT(s->confidence + i), sum = splat(2);
    UNROLLED for (int part = 0; part < 2; part++) {
        vec x = AT(t + part * s->im + i);
        vec margin = clip(slope * (x - boundary(x, AT(s->edge + i))), splat(1));
        sum -= margin * margin;
    }
    return blend(AT(s->weights + i) > 0, sum, splat(0));
}

/* Replaces the first candidate's t by the mean of all, weighted by how well each fits, and
 * gives the variance of their t. */
static void average(const state *s, signals v, int vector, int ages, float *misfits, float *scatter)
{
    const float *c = s->values;
    const int branches = s->model.branches, count = ages * branches;
    float *t = COLUMN(v.t[0], vector * branches);
    vec doubts = splat(0);
    EACH_VECTOR(i) doubts += doubt(s, t, i);
    float unsure = total(doubts), scale = -c[TEMPER] / s->n0 / (1 + c[THAW] * unsure);
    float *logits = misfits, top = logits[0] = c[ANCHOR] * unsure;
    for (int n = 1; n < count; n++)
        if ((logits[n] *= scale) > top) top = logits[n];
    /* A running mean and variance. */
    float sum = expf(fmaxf(logits[0] - top, -30));
    EACH_VECTOR(i) AT(scatter + i) = splat(0);
    for (int n = 1; n < count; n++) {
        if (!(logits[n] - top > -16)) continue;
        const ptrdiff_t at = (vector * branches + n % branches) * s->ld;
        const float *own_t = v.t[n / branches] + at;
        float weight = exponential(splat(logits[n] - top))[0], kept = sum / (sum + weight);
        sum += weight;
        float share = weight / sum;
        EACH_VECTOR(i) {
            vec squares = splat(0);
            UNROLLED for (int part = 0; part < 2; part++) {
                const ptrdiff_t k = i + part * s->im;
                vec gap = AT(own_t + k) - AT(t + k);
                AT(t + k) += share * gap;
                squares += gap * gap;
            }
            AT(scatter + i) = kept * (AT(scatter + i) + share * squares);
        }
    }
}

/* The LLRs of a group from each vector's first candidate. `variances` holds their scatter. */
static void read_out(const state *s, signals v, int count, float *variances, float *llrs)
{
    const float *c = s->values;
    const int branches = s->model.branches;
    float *doubts = COLUMN(variances, GROUP), *leaked = COLUMN(variances, 2 * GROUP);
    clear(s, COLUMN(doubts, (count - 1) / 2), 1);
    for (int n = 0; n < count; n++)
        EACH_VECTOR(i)
            AT(COLUMN(doubts, n / 2) + n % 2 * s->im + i) =
                doubt(s, COLUMN(v.t[0], n * branches), i);
    multiply(s, leaked, s->spare, doubts, (count + 1) / 2);
    for (int n = 0; n < count; n++, llrs += 2 * s->model.planes * s->users) {
        float *variance = COLUMN(variances, n), *own = COLUMN(leaked, n / 2) + n % 2 * s->im;
        EACH_VECTOR(i) {
            vec sum = AT(s->noise + i) + c[DOUBT_LEAK] * AT(own + i);
            if (branches > 1) sum += c[SCATTER] * AT(variance + i);
            AT(variance + i) = sum;
        }
        demap(s, llrs, COLUMN(v.t[0], n * branches), variance, 1 / c[LLR_LIMIT]);
    }
}

static void adaptive_detect(state *s, int count, float *estimates, float *llrs)
{
    const int branches = s->model.branches, layers = s->model.layers;
    const int ages = branches == 1 ? 1 : layers < KEPT_LAYERS ? layers : KEPT_LAYERS;
    signals v = signals_of(s);
    float *variances = COLUMN(v.spare, 4);
    run_layers(s, v, count);
    for (int n = 0; n < count; n++) {
        float misfits[KEPT_LAYERS * MAX_BRANCHES];
        int best = 0;
        if (branches > 1) measure_misfits(s, v, n, ages, misfits);
        for (int c = 1; c < ages * branches; c++)
            if (misfits[c] < misfits[best]) best = c;
        if (estimates)
            store_estimates(s, estimates + 2 * n * s->users,
                            COLUMN(v.t[best / branches], n * branches + best % branches));
        if (llrs && branches > 1) average(s, v, n, ages, misfits, COLUMN(variances, n));
    }
    if (!llrs) return;
    if (!s->has_readout) prepare_leaks(s, v.spare);
    read_out(s, v, count, variances, llrs);
}

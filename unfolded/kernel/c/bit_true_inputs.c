/* The reference is unfolded/adaptive/bit_true/detector.py. */
#include "bit_true_inputs.h"

#include "state.h"

static int at_least_one(int n) { return n > 1 ? n : 1; }

unfolded_formats unfolded_formats_of(int bits, int planes)
{
    const unfolded_format signal = {bits, at_least_one(bits - planes - 2)},
                          small = {bits, bits - 3};
    return (unfolded_formats){signal,
                              signal,
                              signal,
                              signal,
                              signal,
                              small,
                              small,
                              {bits, at_least_one(bits - 6)},
                              {bits + 4, bits - 2},
                              {bits + 4, bits - 4},
                              {8, 2}};
}

size_t unfolded_bit_true_room(int users, int layers)
{
    return (size_t)users * (size_t)(4 * users + COEFFICIENTS * layers + 5 + UNFOLDED_GUARD_OUTPUTS);
}

static int32_t code(double x, unfolded_format format)
{
    const double largest = ldexp(1, format.bits - 1) - 1;
    return (int32_t)fmax(-largest, fmin(floor(ldexp(x, format.fraction) + 0.5), largest));
}

static state *adaptive_in(const void *workspace, int guarded)
{
    state *s = unfolded_factorized(workspace);
    return s && s->layered && (!guarded || s->table.guarded != 0) ? s : 0;
}

/* The next `count` numbers of the room. */
static int32_t *next(int32_t **room, int count) { return (*room += count) - count; }

static void guard_inputs(const state *s, const unfolded_formats *f, int32_t *room,
                         unfolded_guard *g)
{
    const channel *c = &s->c;
    const int users = s->users, outputs[] = {MMSE_WEIGHT, RESCUE, SOFTEN};
    const guard_weights *rows[] = {&s->guard.mmse, &s->guard.rescue, &s->guard.soften};
    const unfolded_format cost = {32, UNFOLDED_COST_FRACTION},
                          logarithm = {16, UNFOLDED_LOG_FRACTION};
    int32_t *metric = next(&room, 2 * users * users), *flat = next(&room, users);
    int32_t *precision = next(&room, users), *steady = next(&room, UNFOLDED_GUARD_OUTPUTS * users);
    double largest = 0;
    for (int u = 0; u < users; u++)
        if (c->weights[u] > 0)
            largest = fmax(largest, (double)c->powers[u] / c->n0[0] + c->load[u]);
    const double scale = fmin(1, 262144 / largest); /* So that the metric fits its format. */
    for (int u = 0; u < users; u++) {
        for (int v = 0; v < users; v++) {
            const double own = c->weights[u] > 0 && c->weights[v] > 0 ? scale / c->n0[0] : 0;
            const float *entry = s->gram + v * s->ld + u;
            metric[2 * (u * users + v)] =
                code(own * entry[0] + (u == v ? scale * c->load[u] : 0), cost);
            metric[2 * (u * users + v) + 1] = code(own * entry[s->im], cost);
        }
        flat[u] = code(scale * c->flat[u], cost),
        precision[u] = code(1 / c->typical[u], f->precision);
        for (int o = 0; o < UNFOLDED_GUARD_OUTPUTS; o++)
            steady[u * UNFOLDED_GUARD_OUTPUTS + o] = code(log(c->steady[outputs[o]][u]), logarithm);
    }
    *g = (unfolded_guard){metric, flat, precision, steady, {{0}}};
    for (int o = 0; o < UNFOLDED_GUARD_OUTPUTS; o++) {
        const float weights[] = {rows[o]->doubt, rows[o]->misfit, rows[o]->lead, rows[o]->lag};
        for (int i = 0; i < UNFOLDED_GUARD_FEATURES; i++)
            g->weights[o][i] = code(weights[i], logarithm);
    }
}

int unfolded_bit_true_channel(const void *workspace, const unfolded_formats *f, int32_t *room,
                              unfolded_integers *integers, unfolded_guard *guard)
{
    const state *s = adaptive_in(workspace, !!guard);
    if (!s || !f || !room || !integers || s->model.branches > 1) return UNFOLDED_BAD_ARGUMENT;
    const channel *c = &s->c;
    const int users = s->users, layers = s->model.layers;
    int32_t *coupling = next(&room, 2 * users * users), *by_layer[COEFFICIENTS];
    for (int n = 0; n < COEFFICIENTS; n++) by_layer[n] = next(&room, layers * users);
    int32_t *slope = next(&room, users), *variance = next(&room, users),
            *planes = next(&room, users);
    for (int u = 0; u < users; u++) {
        const int active = c->weights[u] > 0;
        for (int i = 0; i < 2 * users; i++)
            coupling[2 * u * users + i] =
                active ? code(c->coupling[i / 2 * s->ld + i % 2 * s->im + u], f->coupling) : 0;
        for (int k = 0; k < layers; k++) {
            const adaptive_layer *layer =
                (const adaptive_layer *)(s->values + s->table_size + k * s->layer_size);
            for (int n = 0; n < GAIN; n++)
                by_layer[n][k * users + u] =
                    code(c->coefficients[(k * COEFFICIENTS + n) * s->im + u],
                         n == SLOPE ? f->slope : f->coefficient);
            by_layer[GAIN][k * users + u] = code(1 - layer->shrink * c->blur[u], f->coefficient);
        }
        slope[u] = code(1 + s->table.doubt_sharpness * c->confidence[u], f->slope);
        variance[u] = code(c->least_variance[u], f->variance),
        planes[u] = active ? (int32_t)c->planes[u] : 0;
    }
    *integers = (unfolded_integers){users,
                                    layers,
                                    2 * s->model.planes,
                                    coupling,
                                    by_layer[STEP],
                                    by_layer[SLOPE],
                                    by_layer[REFLECTION],
                                    by_layer[MEMORY],
                                    by_layer[GAIN],
                                    slope,
                                    variance,
                                    planes,
                                    code(s->table.doubt_leak, f->slope)};
    if (guard) guard_inputs(s, f, room, guard);
    return UNFOLDED_OK;
}

/* Part `part` of row u of A x, for `depth` complex numbers that are `stride` floats apart. */
static double row_times(const state *s, const float *a, int u, int part, const float *x,
                        ptrdiff_t stride, int depth)
{
    double sum = 0;
    for (int k = 0; k < depth; k++) {
        const double real = a[k * s->ld + u], imag = a[k * s->ld + s->im + u];
        sum += part ? real * x[k * stride + 1] + imag * x[k * stride]
                    : real * x[k * stride] - imag * x[k * stride + 1];
    }
    return sum;
}

int unfolded_bit_true_vector(void *workspace, const unfolded_formats *f, unfolded_matrix r,
                             int32_t *z, int32_t *mmse, int32_t *centre)
{
    const state *s = adaptive_in(workspace, !!mmse);
    if (!s || !f || !r.data || !z || !mmse != !centre) return UNFOLDED_BAD_ARGUMENT;
    float *matched = s->work;
    for (int i = 0; i < 2 * s->users; i++) {
        const double sum =
            s->unit * row_times(s, s->adjoint, i / 2, i % 2, r.data, 2 * r.row, s->antennas);
        if (!(fabs(sum) < 1e30)) return UNFOLDED_BAD_RECEIVED;
        matched[i] = (float)sum;
    }
    for (int i = 0; i < 2 * s->users; i++) {
        z[i] = code(row_times(s, s->c.filter, i / 2, i % 2, matched, 2, s->users), f->z);
        if (!mmse) continue;
        const double biased = row_times(s, s->c.inverse, i / 2, i % 2, matched, 2, s->users);
        centre[i] = code(biased, f->z);
        mmse[i] = code(biased * s->c.unbias[i / 2], f->z);
    }
    return UNFOLDED_OK;
}

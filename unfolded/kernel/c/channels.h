/* Walks over the channels of a batch: it loads them, and chooses what the lanes hold. */
#ifndef UNFOLDED_CHANNELS_H
#define UNFOLDED_CHANNELS_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "adaptive_channel.h"
#include "adaptive_layers.h"
#include "adaptive_output.h"
#include "algebra.h"
#include "lanes.h"
#include "prior.h"
#include "ps_admm.h"
#include "ps_admm_batch.h"
#include "simd.h"
#include "small.h"
#include "state.h"
#include "unfolded.h"
#include "whiten.h"

/* Each user's outermost boundary, and H^H for symbols on the odd integers. */
static void adopt_orders(const state *s, int form_edges)
{
    EACH_VECTOR (i) {
        if (form_edges) AT(s->c.edge + i) = (vec)((to_whole(AT(s->c.planes + i)) + 127) << 23) - 2;
        if (!s->unit_energy) continue;
        const vec amplitude = 1 / root(energy_of(AT(s->c.edge + i)));
        for (int b = 0; b < s->antennas; b++) {
            AT(COLUMN(s->adjoint, b) + i) *= amplitude;
            AT(COLUMN(s->adjoint, b) + s->im + i) *= amplitude;
        }
    }
}

/* Each user's planes, in the `lanes` channels from `first` on. Fails if one is out of range. */
static int load_planes(const state *s, const unfolded_batch *b, size_t first, int lanes)
{
    for (int u = 0; u < s->users; u++) {
        s->orders[u] = 0;
        for (int l = 0; l < (b->planes && b->planes_stride ? lanes : 1); l++) {
            const int own = b->planes ? b->planes[((ptrdiff_t)first + l) * b->planes_stride + u]
                                      : s->model.planes;
            if (own < 1 || own > s->model.planes) return 0;
            if (l) s->c.planes[u * s->step + l] = (float)own;
            else put(s, s->c.planes, u, splat((float)own));
            s->orders[u] |= (unsigned char)(1 << own);
        }
    }
    return 1;
}

/* ---- One channel, with its users in the lanes ---- */

/* Reads H and N0. Writes `adjoint`, `unit` and `n0`, and for the adaptive model `edge` and `gram`.
 * Returns a status. */
static int load_wide(state *s, unfolded_matrix h, double n0)
{
    if (!valid_noise(n0)) return UNFOLDED_BAD_ARGUMENT;
    if (!load_channel(s, h)) return UNFOLDED_BAD_CHANNEL;
    s->n0 = scaled_noise(n0, s->unit);
    if (IS_PS_ADMM(s->model.kind)) return UNFOLDED_OK;
    AT(s->c.unit) = splat(s->unit);
    AT(s->c.n0) = splat(s->n0);
    for (int u = s->users; u < s->im; u++) s->c.planes[u] = 1;
    EACH_VECTOR (i) AT(s->c.uncertainty + i) = splat(1);
    adopt_orders(s, 1);
    form_gram(s, s->linear || s->model.branches > 1);
    return UNFOLDED_OK;
}

/* Channel `number` of some samples, as floats. `columns` of them are staged if they are not. */
static unfolded_matrix as_floats(float *room, unfolded_samples x, ptrdiff_t first, int rows,
                                 int columns)
{
    if (x.format == UNFOLDED_FLOAT && scale_of(x) == 1)
        return (unfolded_matrix){(const float *)sample_at(x, first), x.row, x.column};
    stage(room, x, first, rows, columns);
    return (unfolded_matrix){room, columns, 1};
}

/* `count` vectors of r from sample `start` on, for symbols on the odd integers in white noise. */
static unfolded_matrix ps_admm_received(state *s, const unfolded_batch *b, ptrdiff_t start, int count)
{
    unfolded_samples r = b->r;
    r.scale = scale_of(r) * (float)sqrt(ps_admm_energy(s));
    if (!b->covariance.data) return as_floats(s->staged, r, start, s->antennas, count);
    stage(s->staged, r, start, s->antennas, count);
    for (int n = 0; n < count; n++) whiten_column(s, s->staged + 2 * n, 2 * count);
    return (unfolded_matrix){s->staged, count, 1};
}

/* Writes the LLRs of `count` vectors, from vector `first` of a channel on, to the `streams`. */
static void ps_admm_streams(const state *s, const unfolded_batch *b, const float *llrs,
                            ptrdiff_t number, ptrdiff_t first, int count)
{
    const int width = 2 * s->model.planes;
    for (ptrdiff_t v = first; v < first + count; v++)
        for (const unfolded_stream *to = b->streams; to < b->streams + s->users; to++, llrs += width)
            for (int i = 0; to->data && i < width; i++) {
                const vec code = round_nearest(clip(splat(llrs[i] * b->llr_scale), splat(127)));
                to->data[number * to->channel + v * to->vector + i] = (int8_t)code[0];
            }
}

/* Factorises the loaded channel, and writes the results of its vectors to the batch. Returns a
 * status. */
static int ps_admm_channel(state *s, const unfolded_batch *b, size_t number)
{
    const ptrdiff_t users = s->users, n = (ptrdiff_t)number;
    const float amplitude = (float)sqrt(ps_admm_energy(s));
    if (b->covariance.data) s->whitened_power = whitened_power(s);
    ps_admm_factorize(s, s->eigenvalues ? s->eigenvalues + n * users : 0,
                      s->eigenvalues ? s->eigenvectors + 2 * n * users * users : 0);
    for (size_t first = 0; first < b->vectors; first += GROUP) {
        const int count = (int)(b->vectors - first < GROUP ? b->vectors - first : GROUP);
        const ptrdiff_t start = n * b->r.channel + (ptrdiff_t)first * b->r.column;
        const size_t parts = 2 * (number * b->vectors + first) * (size_t)users;
        float *estimates = b->estimates ? b->estimates + parts : 0;
        float *llrs = b->llrs ? b->llrs + parts * (size_t)s->model.planes : b->streams ? s->llrs : 0;
        const int status =
            ps_admm_detect(s, ps_admm_received(s, b, start, count), (size_t)count, estimates, llrs);
        if (status) return status;
        for (ptrdiff_t i = 0; estimates && s->unit_energy && i < 2 * count * users; i++)
            estimates[i] /= amplitude;
        if (b->streams) ps_admm_streams(s, b, llrs, n, (ptrdiff_t)first, count);
    }
    return UNFOLDED_OK;
}

/* Channel `number` of the batch, from its H to its results. Returns a status. */
static int wide_channel(state *s, const unfolded_batch *b, size_t number)
{
    const int entries = s->antennas * s->users, whitens = !!b->covariance.data;
    const int ps_admm = IS_PS_ADMM(s->model.kind);
    if (!ps_admm && !load_planes(s, b, number, 1)) return UNFOLDED_BAD_ARGUMENT;
    if (whitens && !whiten_channels(s, b, number, 1)) return UNFOLDED_BAD_COVARIANCE;
    const unfolded_matrix h = whitens ? (unfolded_matrix){s->staged, s->users, 1}
                                      : as_floats(s->staged, b->h, (ptrdiff_t)number * b->h.channel,
                                                  s->antennas, s->users);
    s->upcoming = h.data != s->staged && b->h.channel == entries && number + 1 < b->channels
                      ? h.data + 2 * entries
                      : 0;
    const double n0 = whitens ? 1 : b->n0[(ptrdiff_t)number * b->n0_stride];
    const int status = load_wide(s, h, ps_admm ? n0 * ps_admm_energy(s) : n0);
    if (status || ps_admm) return status ? status : ps_admm_channel(s, b, number);
    if (whitens) {
        copy_channel(s, (unfolded_matrix){s->staged + 2 * entries, s->users, 1}, s->unit);
        adopt_orders(s, 0);
    }
    if (s->values_stride && s->layered) adopt_table(s);
    if (s->has_priors && !average_priors(s, b, number, 1)) return UNFOLDED_BAD_PRIOR;
    adaptive_factorize(s);
    return detect_vectors(s, b, number);
}

/* ---- A channel in each lane ---- */

/* Writes `adjoint`: the H^H of a channel in each of so many lanes, from sample `first` on. */
static void load_adjoints(const state *s, unfolded_samples h, ptrdiff_t first, int lanes)
{
    target to = {s->adjoint, s->im, s->ld, s->users, 0, scale_of(h), -scale_of(h)};
    const int whole = h.row == s->users * h.column || s->users == 1, rows = whole ? 1 : s->antennas;
    const ptrdiff_t stride = s->users == 1 ? h.row : h.column;
    for (int b = 0; b < rows; b++)
        load_samples(&to, h, first + b * h.row, stride, s->antennas * s->users / rows, h.channel,
                     lanes);
}

/* Multiplies each lane's `adjoint` by that lane's factor. */
static void rescale_adjoints(const state *s, vec by)
{
    for (ptrdiff_t i = 0; i < s->antennas * s->ld; i += LANES) AT(s->adjoint + i) *= by;
}

/* That of H's entries, from `gram`. */
static vec mean_power(const state *s)
{
    vec sum = splat(0);
    for (int u = 0; u < s->users; u++) sum += AT(COLUMN(s->gram, u) + u * LANES);
    return sum / (float)(s->antennas * s->users);
}

/* G, after scaling each H whose squares could leave the range of a float by a power of two. Fails
 * if an H is not finite. */
static int form_scaled_grams(const state *s, int lanes)
{
    form_own_gram(s);
    const vec gain = mean_power(s);
    const mask far = ~((gain > 1e-6f) & (gain < 1e6f)) & (lane_numbers() < lanes);
    AT(s->c.unit) = splat(1);
    if (!any(far)) return 1;
    const vec unit = unit_for((const vec *)s->adjoint, 2 * s->antennas * s->users);
    AT(s->c.unit) = blend(far, unit, splat(1));
    rescale_adjoints(s, AT(s->c.unit));
    form_own_gram(s);
    return !any(~(mean_power(s) < INFINITY));
}

/* Loads and factorises the `lanes` channels from `first` on. Writes `adjoint`, `gram` and all of
 * `c`. Returns a status. */
static int factorize_own(state *s, const unfolded_batch *b, size_t first, int lanes)
{
    const ptrdiff_t entries = s->antennas * s->users;
    const unfolded_samples staged = {s->staged, 2 * entries, s->users, 1, UNFOLDED_FLOAT, 0};
    const int whitens = !!b->covariance.data;
    if (!load_planes(s, b, first, lanes)) return UNFOLDED_BAD_ARGUMENT;
    if (whitens && !whiten_channels(s, b, first, lanes)) return UNFOLDED_BAD_COVARIANCE;
    load_adjoints(s, whitens ? staged : b->h, whitens ? 0 : (ptrdiff_t)first * b->h.channel, lanes);
    adopt_orders(s, 1);
    if (!form_scaled_grams(s, lanes)) return UNFOLDED_BAD_CHANNEL;
    if (whitens) {
        load_adjoints(s, staged, entries, lanes);
        adopt_orders(s, 0);
        rescale_adjoints(s, AT(s->c.unit));
    }
    const int same = (whitens || !b->n0_stride) && !any(AT(s->c.unit) != 1);
    for (int l = 0; l < (same ? 1 : lanes); l++) {
        const double n0 = whitens ? 1 : b->n0[((ptrdiff_t)first + l) * b->n0_stride];
        if (!valid_noise(n0)) return UNFOLDED_BAD_ARGUMENT;
        if (l) s->c.n0[l] = scaled_noise(n0, s->c.unit[l]);
        else AT(s->c.n0) = splat(scaled_noise(n0, s->c.unit[0]));
    }
    EACH_VECTOR (i) AT(s->c.uncertainty + i) = splat(1);
    if (s->has_priors && !average_priors(s, b, first, lanes)) return UNFOLDED_BAD_PRIOR;
    adaptive_factorize(s);
    return UNFOLDED_OK;
}

/* The channels from `first` on stay in their lanes, unless each has the vectors to fill the lanes.
 */
static int own_channels(state *s, const unfolded_batch *b, size_t first, int lanes)
{
    const size_t groups = (size_t)lanes * ((b->vectors + LANES - 1) / LANES);
    /* A group takes longer with own channels, the more so if their matrices overflow the cache. */
    const int stay = b->vectors * (s->users > 8 ? 8 : 5) < 4 * groups;
    s->lazy = stay && b->vectors == 1 && is_plain(s);
    int status = factorize_own(s, b, first, lanes);
    if (stay) {
        for (size_t v = 0; !status && v < b->vectors; v++)
            status = detect_group(s, &(group){b, first, v, lanes});
        return status;
    }
    state view = *s;
    view.step = 1;
    view.im = s->users;
    view.ld = 2 * s->users;
    if (!status)
        store_rows(s->views, (ptrdiff_t)s->record_size, lanes, (const vec *)s->record,
                   (ptrdiff_t)s->record_size);
    for (int l = 0; !status && l < lanes; l++) {
        unfolded_place_channel(&view, s->views + (size_t)l * s->record_size);
        status = detect_vectors(&view, b, first + (size_t)l);
    }
    return status;
}

/* The channels that go together, from their H to their results. Returns a status. */
static int some_channels(state *s, const unfolded_batch *b, size_t first, int lanes)
{
    if (!is_own(s)) return wide_channel(s, b, first);
    if (IS_PS_ADMM(s->model.kind)) return ps_admm_channels(s, b, first, lanes);
    return own_channels(s, b, first, lanes);
}

/* How many of the channels from `first` on go together. */
INLINE int lanes_from(const state *s, const unfolded_batch *b, size_t first)
{
    const size_t left = b->channels - first;
    return (int)(left < (size_t)s->step ? left : (size_t)s->step);
}

/* ---- A filter for each vector ---- */

/* The same matrix for every channel: that of channel `number`. */
INLINE unfolded_samples repeated(unfolded_samples x, ptrdiff_t number)
{
    if (x.data) x.data = sample_at(x, number * x.channel);
    x.channel = 0;
    return x;
}

/* Detects the vectors of one channel as a batch in which each is a channel of its own. */
static int unpooled_channel(state *s, const unfolded_batch *b, size_t number)
{
    const ptrdiff_t n = (ptrdiff_t)number, parts = 2 * n * (ptrdiff_t)b->vectors * s->users;
    unfolded_batch own = *b;
    own.channels = b->vectors;
    own.vectors = 1;
    own.h = repeated(b->h, n);
    own.covariance = repeated(b->covariance, n);
    own.r = repeated(b->r, n);
    own.r.channel = b->r.column;
    own.n0_stride = own.planes_stride = 0;
    own.priors += parts * s->model.planes;
    if (b->n0) own.n0 += n * b->n0_stride;
    if (b->planes) own.planes += n * b->planes_stride;
    if (b->estimates) own.estimates += parts;
    if (b->llrs) own.llrs += parts * s->model.planes;
    if (b->covariance.channel) s->whitened = 0;
    s->origin = number;
    int status = UNFOLDED_OK;
    for (size_t first = 0; !status && first < own.channels; first += (size_t)s->step)
        status = some_channels(s, &own, first, lanes_from(s, &own, first));
    return status;
}

/* ---- The whole batch ---- */

/* Sets all results of a channel to zero. */
static void erase_channel(const state *s, const unfolded_batch *b, size_t number)
{
    const size_t parts = 2 * b->vectors * (size_t)s->users, llrs = parts * (size_t)s->model.planes;
    const ptrdiff_t n = (ptrdiff_t)number;
    if (b->estimates) memset(b->estimates + number * parts, 0, parts * sizeof(float));
    if (b->llrs) memset(b->llrs + number * llrs, 0, llrs * sizeof(float));
    for (int u = 0; b->streams && u < s->users; u++) {
        const unfolded_stream to = b->streams[u];
        const int mixed = b->planes && !IS_PS_ADMM(s->model.kind);
        const int planes = mixed ? b->planes[n * b->planes_stride + u] : s->model.planes;
        if (!to.data || planes > s->model.planes) continue;
        for (ptrdiff_t v = 0; v < (ptrdiff_t)b->vectors; v++)
            memset(to.data + n * to.channel + v * to.vector, 0, 2 * (size_t)planes);
    }
}

/* Writes all results of a batch. With `statuses` it goes on after a failure, and else returns it.
 * */
static int detect_batch(state *s, const unfolded_batch *b)
{
    int lanes;
    for (size_t first = 0; first < b->channels; first += (size_t)lanes) {
        lanes = s->unpooled ? 1 : lanes_from(s, b, first);
        const int status =
            s->unpooled ? unpooled_channel(s, b, first) : some_channels(s, b, first, lanes);
        if (status && !b->statuses) return status;
        for (size_t c = first; b->statuses && c < first + (size_t)lanes; c++) {
            /* Channels that have failed together are tried one by one. */
            const int own = status && lanes > 1 ? some_channels(s, b, c, 1) : status;
            b->statuses[c] = (unsigned char)own;
            if (own) erase_channel(s, b, c);
        }
    }
    return UNFOLDED_OK;
}

#endif

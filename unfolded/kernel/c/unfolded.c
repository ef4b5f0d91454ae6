/* The public functions: they check arguments, lay out the workspace and pick an instruction set. */
#include "state.h"

#include "workspace.h"

enum { MAX_SIZE = 1024, MAX_LAYERS = 200, UNPOOLED_USERS = 8 };

#if (defined(HAS_AVX2) || defined(HAS_AVX512)) && defined(_WIN32)
#include <cpuid.h>

/* There, Clang's __builtin_cpu_supports finds nothing. The system must save the registers too. */
static int ask_cpu(void)
{
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_FMA)) return 4;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 4;
    if ((saved & 0xE0) == 0xE0 && (b & bit_AVX512F) && (b & bit_AVX512DQ)) return 16;
    return b & bit_AVX2 ? 8 : 4;
}

static int cpu_lanes(void)
{
    static int known; /* Asking takes microseconds. */
    if (!__atomic_load_n(&known, __ATOMIC_RELAXED))
        __atomic_store_n(&known, ask_cpu(), __ATOMIC_RELAXED);
    return __atomic_load_n(&known, __ATOMIC_RELAXED);
}
#elif defined(HAS_AVX2) || defined(HAS_AVX512)
static int cpu_lanes(void)
{
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 16;
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? 8 : 4;
}
#endif

/* The widest form that was built and that the CPU runs, with at most `lanes` lanes unless that is
 * zero. Null if there is none. */
static const instruction_set *best_form(int lanes)
{
    if (!lanes) lanes = WIDEST_LANES;
#ifdef HAS_AVX512
    if (lanes >= 16 && cpu_lanes() >= 16) return &unfolded_avx512;
#endif
#ifdef HAS_AVX2
    if (lanes >= 8 && cpu_lanes() >= 8) return &unfolded_avx2;
#endif
#ifdef UNFOLDED_NO_PORTABLE
    return 0;
#else
    return &unfolded_portable;
#endif
}

const char *unfolded_instruction_set(int lanes)
{
    return best_form(lanes) ? best_form(lanes)->name : "none";
}

static int within(int n, int highest) { return 1 <= n && n <= highest; }

static int layout_of(const float *values)
{
    const layout_mark *head = (const layout_mark *)values;
    if (head->mark != LAYOUT_MARK) return 1;
    for (int version = 2; version <= LAYOUT_VERSION; version++)
        if (head->version == (float)version) return version;
    return 0;
}

/* Whether reading the values as the model describes them stays within them. */
static int fits_values(const unfolded_model *m)
{
    const int layout = m->values ? layout_of(m->values) : 0;
    if (layout < 3) return layout && within(m->layers, MAX_LAYERS);
    const layout_mark *head = (const layout_mark *)m->values;
    if (head->kind != (float)m->kind) return 0;
    if (m->kind == UNFOLDED_PS_ADMM && head->planes != (float)m->planes) return 0;
    if (head->layers == 0) return m->kind == UNFOLDED_ADAPTIVE && !m->layers && m->branches == 1;
    return within(m->layers, MAX_LAYERS) && (float)m->layers <= head->layers;
}

static int valid(const unfolded_model *m, const unfolded_batch *b)
{
    if (!m || !b || !within(m->kind, UNFOLDED_MMSE)) return 0;
    const int adaptive = m->kind == UNFOLDED_ADAPTIVE, ps_admm = m->kind == UNFOLDED_PS_ADMM;
    if (ps_admm != IS_PS_ADMM(m->kind) || !best_form(m->lanes)) return 0; /* It was not built. */
    if ((adaptive || ps_admm) && !fits_values(m)) return 0;
    if (b->pool_priors < UNFOLDED_POOL_BY_TABLE || b->pool_priors > UNFOLDED_UNPOOLED) return 0;
    if (ps_admm && b->priors) return 0;
    const int searches = m->kind == UNFOLDED_SEARCH || (adaptive && b->paths);
    return within(m->planes, ps_admm ? 4 : MAX_PLANES) &&
           within(m->branches, adaptive ? MAX_BRANCHES : 1) && within(b->antennas, MAX_SIZE) &&
           within(b->users, MAX_SIZE) && (searches ? within(b->paths, MAX_PATHS) : !b->paths);
}

static int valid_samples(unfolded_samples x)
{
    return x.data && 0 <= x.format && x.format <= UNFOLDED_BF16 && isfinite(x.scale);
}

static int valid_arrays(const unfolded_batch *b)
{
    return valid_samples(b->h) && valid_samples(b->r) &&
           (b->covariance.data ? valid_samples(b->covariance) : !!b->n0) &&
           (!b->streams || (isfinite(b->llr_scale) && b->llr_scale != 0));
}

/* Finds the table and the layers among values of any layout. */
static void locate_values(state *s, const float *values)
{
    const int layout = layout_of(values);
    size_t mark = sizeof(layout_mark), table = sizeof(adaptive_table);
    if (layout == 2) mark = offsetof(layout_mark, kind), table = offsetof(adaptive_table, paths_fit);
    if (layout == 1) mark = 0, table = offsetof(adaptive_table, heed);
    if (s->model.kind == UNFOLDED_PS_ADMM)
        table = layout < 4   ? offsetof(ps_admm_table, check_below)
                : layout < 5 ? offsetof(ps_admm_table, points)
                             : sizeof(ps_admm_table);
    const size_t layer = layout < 2 ? offsetof(adaptive_layer, trust) : sizeof(adaptive_layer);
    s->values = values + mark / sizeof(float);
    s->table_size = (ptrdiff_t)(table / sizeof(float));
    s->layer_size = (ptrdiff_t)(layer / sizeof(float));
    if (s->model.kind == UNFOLDED_PS_ADMM && layout >= 5) {
        const ptrdiff_t layers = (ptrdiff_t)((const layout_mark *)values)->layers;
        s->points = (const void *)(s->values + s->table_size + layers * (1 + s->model.planes));
        s->point_count = (int)((const ps_admm_table *)s->values)->points;
        s->shares_inverse = ((const ps_admm_table *)s->values)->demapper_shares_inverse != 0;
    }
}

/* Numbers PS-ADMM's distinct rho from zero, and counts them. `numbers` gets each layer's. */
static int number_penalties(const state *s, unsigned char *numbers)
{
    int count = 0;
    for (int k = 0; k < s->model.layers; k++) {
        int first = 0;
        while (first < k && penalties(s, 0, first)->rho != penalties(s, 0, k)->rho) first++;
        numbers[k] = first < k ? numbers[first] : (unsigned char)count++;
    }
    return count;
}

/* With users in the lanes, only a table that limits its inverses keeps more than one. */
static int count_inverses(const state *s)
{
    unsigned char numbers[MAX_LAYERS];
    return s->shares_inverse || !s->padded ? number_penalties(s, numbers) : 1;
}

/* Sets all but the arrays. `own` asks for a channel in each lane. */
static void describe(state *s, const unfolded_model *m, const unfolded_batch *b, int own, int lanes)
{
    *s = (state){.model = *m, .antennas = b->antennas, .users = b->users, .paths = b->paths};
    s->unit_energy = b->unit_energy;
    s->has_priors = !!b->priors;
    s->layered = m->kind == UNFOLDED_ADAPTIVE && m->layers > 0;
    s->padded = !own;
    if (own) {
        s->step = lanes;
        s->im = s->users * lanes;
        s->ld = 2 * s->im;
    } else {
        s->step = 1;
        s->im = (ptrdiff_t)round_up((size_t)s->users, (size_t)lanes);
        /* An odd number of cache lines, so that the columns of a matrix spread over the cache. */
        s->ld = (ptrdiff_t)round_up((size_t)(2 * s->im), 16) | 16;
    }
    if (m->kind == UNFOLDED_ADAPTIVE || m->kind == UNFOLDED_PS_ADMM) {
        locate_values(s, m->values);
    } else {
        s->model.layers = 0;
        s->table.rho = 1;
        s->table.guarded = m->kind == UNFOLDED_MMSE;
        s->wide_start = !!b->wide_start;
    }
    if (m->kind == UNFOLDED_ADAPTIVE) adopt_table(s);
    if (m->kind == UNFOLDED_PS_ADMM) s->inverse_count = count_inverses(s);
    s->channel_vectors = b->vectors;
    s->whitened_power = 1;
    s->linear = s->table.guarded != 0 || s->paths;
    s->listed = s->linear && (s->paths || m->branches > 1);
    s->mixed = m->kind == UNFOLDED_ADAPTIVE && s->linear && (s->layered || s->paths);
    const int by_table = s->table.unpool_small != 0 && s->users <= UNPOOLED_USERS;
    const int wanted = b->pool_priors ? b->pool_priors == UNFOLDED_UNPOOLED : by_table;
    s->unpooled = wanted && s->has_priors && b->vectors > 1;
}

static size_t size_for(const unfolded_model *model, const unfolded_batch *batch, int own)
{
    state s;
    describe(&s, model, batch, own, WIDEST_LANES);
    return lay_out(&s, 0, WIDEST_LANES, !!batch->covariance.data) + ALIGNMENT;
}

static state *prepare(void *workspace, const unfolded_model *model, const unfolded_batch *batch,
                      int own)
{
    /* Where PS-ADMM's lanes run over users, a few of them would leave wide vectors half empty. */
    const int narrow = model->kind == UNFOLDED_PS_ADMM && !own && !model->lanes && batch->users <= 8;
    const instruction_set *form = best_form(narrow && best_form(8) ? 8 : model->lanes);
    state *s = state_in(workspace);
    describe(s, model, batch, own, form->lanes);
    lay_out(s, (char *)s, form->lanes, !!batch->covariance.data);
    if (model->kind == UNFOLDED_PS_ADMM) number_penalties(s, s->inverse_of);
    s->form = form;
    return s;
}

static int can_be_own(const unfolded_model *model, const unfolded_batch *batch)
{
    if (model->kind != UNFOLDED_PS_ADMM) return batch->users <= FEW_USERS;
    if (batch->covariance.data && batch->antennas > LANE_WHITENED) return 0;
    return batch->users <= LANE_USERS;
}

/* Whether a batch has the channels or the vectors to make up for the lanes that it leaves empty. The
 * more users PS-ADMM has, the better they fill the lanes themselves. */
static int fills_lanes(const unfolded_model *model, const unfolded_batch *batch)
{
    if (model->kind != UNFOLDED_PS_ADMM || batch->users <= 8) return 1;
    const size_t enough = (size_t)(batch->users * best_form(model->lanes)->lanes / 2);
    return batch->vectors >= enough || batch->channels >= (enough + 31) / 32;
}

state *unfolded_prepare(void *workspace, const unfolded_model *model, const unfolded_batch *batch,
                        int wide)
{
    if (!workspace || !valid(model, batch) || !valid_arrays(batch)) return 0;
    const int own = !wide && can_be_own(model, batch) && fills_lanes(model, batch);
    return prepare(workspace, model, batch, own);
}

size_t unfolded_batch_size(const unfolded_model *model, const unfolded_batch *batch)
{
    if (!valid(model, batch)) return 0;
    const size_t wide = size_for(model, batch, 0);
    const size_t own = can_be_own(model, batch) ? size_for(model, batch, 1) : 0;
    return own > wide ? own : wide;
}

int unfolded_detect_batch(void *workspace, size_t size, const unfolded_model *model,
                          const unfolded_batch *batch)
{
    const size_t needed = unfolded_batch_size(model, batch);
    if (!needed || size < needed) return UNFOLDED_BAD_ARGUMENT;
    if (!batch->channels || !batch->vectors) return UNFOLDED_OK;
    state *s = unfolded_prepare(workspace, model, batch, 0);
    return s ? s->form->detect_batch(s, batch) : UNFOLDED_BAD_ARGUMENT;
}

size_t unfolded_workspace_size(const unfolded_model *model, int antennas, int users)
{
    const unfolded_batch sizes = {.antennas = antennas, .users = users};
    return valid(model, &sizes) ? size_for(model, &sizes, 0) : 0;
}

state *unfolded_factorized(const void *workspace)
{
    state *s = workspace ? state_in(workspace) : 0;
    return s && s->self == s && s->seal == SEAL ? s : 0;
}

int unfolded_factorize(void *workspace, const unfolded_model *model, int antennas, int users,
                       unfolded_matrix h, double n0, const unsigned char *planes)
{
    const unfolded_batch sizes = {.antennas = antennas, .users = users};
    if (!workspace || !valid(model, &sizes) || !h.data) {
        if (unfolded_factorized(workspace)) state_in(workspace)->seal = 0;
        return UNFOLDED_BAD_ARGUMENT;
    }
    state *s = prepare(workspace, model, &sizes, 0);
    for (int u = 0; model->kind != UNFOLDED_PS_ADMM && u < users; u++) {
        const int own = planes ? planes[u] : model->planes;
        if (!within(own, model->planes)) return UNFOLDED_BAD_ARGUMENT;
        s->c.planes[u] = (float)own;
        s->orders[u] = (unsigned char)(1 << own);
    }
    const int status = s->form->factorize(s, h, n0);
    if (!status) {
        s->self = s;
        s->seal = SEAL;
    }
    return status;
}

int unfolded_detect(void *workspace, unfolded_matrix r, size_t vectors, float *estimates,
                    float *llrs)
{
    state *s = unfolded_factorized(workspace);
    if (!s || (vectors && !r.data)) return UNFOLDED_BAD_ARGUMENT;
    return s->form->detect(s, r, vectors, estimates, llrs);
}

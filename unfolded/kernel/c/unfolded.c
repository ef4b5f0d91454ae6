/* The public functions: they check arguments, lay out the workspace and pick an instruction set. */
#include "state.h"

#include <stdint.h>
#include <string.h>

enum { ALIGNMENT = 64, MAX_SIZE = 1024, MAX_LAYERS = 200, WIDEST_LANES = 16 };

/* The widest form that the CPU runs, with at most `lanes` lanes unless that is zero. */
static const instruction_set *best_form(int lanes)
{
    if (!lanes) lanes = WIDEST_LANES;
#ifdef HAS_X86_FORMS
    if (lanes >= 16 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return &unfolded_avx512;
    if (lanes >= 8 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &unfolded_avx2;
#endif
    return &unfolded_portable;
}

const char *unfolded_instruction_set(int lanes) { return best_form(lanes)->name; }

static size_t round_up(size_t n, size_t step) { return (n + step - 1) / step * step; }

static state *state_in(void *workspace)
{
    return (state *)((char *)workspace + -(uintptr_t)workspace % ALIGNMENT);
}

static int within(int n, int highest) { return 1 <= n && n <= highest; }

static int valid(const unfolded_model *m, int antennas, int users)
{
    if (!m || !m->values || (m->kind != UNFOLDED_PS_ADMM && m->kind != UNFOLDED_ADAPTIVE)) return 0;
    int adaptive = m->kind == UNFOLDED_ADAPTIVE;
    return within(m->layers, MAX_LAYERS) && within(m->planes, adaptive ? MAX_PLANES : 4) &&
           within(m->branches, adaptive ? MAX_BRANCHES : 1) && within(antennas, MAX_SIZE) &&
           within(users, MAX_SIZE);
}

/* Places the arrays after `base`, if there is one, and returns the bytes that all of it takes. */
static size_t lay_out(state *s, char *base, int lanes)
{
    s->im = (ptrdiff_t)round_up((size_t)s->users, (size_t)lanes);
    /* An odd number of cache lines, so that the columns of a matrix spread over the cache. */
    s->ld = (ptrdiff_t)round_up((size_t)(2 * s->im), 16) | 16;
    const int users = s->users, branches = s->model.branches;
    const int adaptive = s->model.kind == UNFOLDED_ADAPTIVE, fixed = !adaptive;
    const int columns = branches > GROUP ? branches : GROUP;
    const struct {
        float **array;
        int columns;
    } arrays[] = {
        {&s->adjoint, s->antennas}, {&s->gram, users}, {&s->filter, users}, {&s->spare, users},
        {&s->shifts, 1}, {&s->unbias, 1}, {&s->noise, 1}, {&s->matched, GROUP},
        {&s->work, adaptive ? 4 * GROUP + 4 + (1 + KEPT_LAYERS) * columns : 9 * GROUP},
        {&s->analysis, fixed * users}, {&s->synthesis, fixed * users}, {&s->diagonal, fixed},
        {&s->beside, fixed}, {&s->pivots, fixed * s->model.layers},
        {&s->coupling, adaptive * users}, {&s->dither, adaptive * branches},
        {&s->weights, adaptive}, {&s->confidence, adaptive},
        {&s->variance, adaptive}, {&s->edge, adaptive}, {&s->traits[0], adaptive},
        {&s->traits[1], adaptive}, {&s->traits[2], adaptive}, {&s->blur, adaptive},
        {&s->coefficients, 3 * adaptive},
    };
    size_t bytes = round_up(sizeof *s, ALIGNMENT);
    if (base) s->planes = (unsigned char *)base + bytes;
    bytes += round_up((size_t)users, ALIGNMENT);
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++) {
        if (base) *arrays[i].array = (float *)(base + bytes);
        bytes += sizeof(float) * (size_t)(s->ld * arrays[i].columns);
    }
    return bytes;
}

size_t unfolded_workspace_size(const unfolded_model *model, int antennas, int users)
{
    if (!valid(model, antennas, users)) return 0;
    state s = {.model = *model, .antennas = antennas, .users = users};
    return lay_out(&s, 0, WIDEST_LANES) + ALIGNMENT;
}

state *unfolded_prepare(void *workspace, const unfolded_model *model, int antennas, int users,
                        const unsigned char *planes)
{
    if (!workspace || !valid(model, antennas, users)) return 0;
    state *s = state_in(workspace);
    *s = (state){.model = *model, .antennas = antennas, .users = users, .values = model->values};
    /* Lanes run over users, so a few of them would leave wide vectors half empty. */
    s->form = best_form(!model->lanes && users <= 8 ? 8 : model->lanes);
    lay_out(s, (char *)s, s->form->lanes);
    for (int u = 0; u < users; u++) {
        int own = planes && model->kind == UNFOLDED_ADAPTIVE ? planes[u] : model->planes;
        if (!within(own, model->planes)) return 0;
        s->planes[u] = (unsigned char)own;
        s->present |= 1u << own;
    }
    return s;
}

int unfolded_factorize(void *workspace, const unfolded_model *model, int antennas, int users,
                       unfolded_matrix h, double n0, const unsigned char *planes)
{
    state *s = unfolded_prepare(workspace, model, antennas, users, planes);
    return s && h.data ? s->form->factorize(s, h, n0, 0, 0) : UNFOLDED_BAD_ARGUMENT;
}

int unfolded_detect(void *workspace, unfolded_matrix r, size_t vectors, float *estimates,
                    float *llrs)
{
    if (!workspace || !state_in(workspace)->ready || (vectors && !r.data))
        return UNFOLDED_BAD_ARGUMENT;
    return state_in(workspace)->form->detect(state_in(workspace), r, vectors, estimates, llrs);
}

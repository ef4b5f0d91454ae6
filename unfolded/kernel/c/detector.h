/* The whole detector for one instruction set. Each form's source file compiles it once. */
#include "simd.h"

#include "product.h"

#include "algebra.h"
#include "demap.h"
#include "tridiagonal.h"

#include "adaptive_channel.h"

#include "adaptive_layers.h"

#include "adaptive_output.h"
#include "ps_admm.h"

static int factorize(state *s, unfolded_matrix h, double n0, const float *eigenvalues,
                     const float *eigenvectors)
{
    if (!(n0 >= 0 && isfinite(n0))) return UNFOLDED_BAD_ARGUMENT;
    if (!load_channel(s, h)) return UNFOLDED_BAD_CHANNEL;
    s->n0 = (float)fmin(n0 * s->unit * s->unit, 1e20);
    if (s->model.kind == UNFOLDED_ADAPTIVE) adaptive_factorize(s);
    else ps_admm_factorize(s, eigenvalues, eigenvectors);
    s->ready = 1;
    return UNFOLDED_OK;
}

static int detect(state *s, unfolded_matrix r, size_t vectors, float *estimates, float *llrs)
{
    const size_t group = s->model.branches < GROUP ? (size_t)(GROUP / s->model.branches) : 1;
    for (size_t first = 0; first < vectors; first += group) {
        int count = (int)(vectors - first < group ? vectors - first : group);
        size_t symbols = first * (size_t)s->users;
        unfolded_matrix part = {r.data + 2 * (ptrdiff_t)first * r.column, r.row, r.column};
        if (!match(s, part, count)) return UNFOLDED_BAD_RECEIVED;
        (s->model.kind == UNFOLDED_ADAPTIVE ? adaptive_detect : ps_admm_detect)(
            s, count, estimates ? estimates + 2 * symbols : 0,
            llrs ? llrs + 2 * (size_t)s->model.planes * symbols : 0);
        s->values += count * s->values_stride;
    }
    return UNFOLDED_OK;
}

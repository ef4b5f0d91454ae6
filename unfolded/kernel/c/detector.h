/* The whole detector for one instruction set. Each form's source file compiles it once. The parts
 * are listed in an order for reading: each uses only those before it. */
#ifndef UNFOLDED_DETECTOR_H
#define UNFOLDED_DETECTOR_H

#include "state.h"

#include "simd.h"
#include "lanes.h"
#include "product.h"
#include "algebra.h"
#include "demap.h"

#include "ps_admm_noise.h"
#include "tridiagonal.h"
#include "ps_admm.h"

#include "lane_algebra.h"
#include "lane_tridiagonal.h"
#include "ps_admm_lanes.h"

#include "small.h"
#include "directions.h"
#include "adaptive_channel.h"
#include "group.h"
#include "prior.h"
#include "adaptive_layers.h"
#include "candidates.h"
#include "search.h"
#include "guard.h"
#include "adaptive_output.h"

#include "whiten.h"
#include "ps_admm_batch.h"
#include "channels.h"

/* Reads one H and N0, and leaves their factorisation in the state. Returns a status. */
static int factorize(state *s, unfolded_matrix h, double n0)
{
    const int status = load_wide(s, h, n0);
    if (status) return status;
    if (IS_PS_ADMM(s->model.kind)) ps_admm_factorize(s, 0, 0);
    else adaptive_factorize(s);
    return UNFOLDED_OK;
}

/* Reads that and r, and writes whichever of `estimates` and `llrs` is not null. Returns a status.
 * */
static int detect(state *s, unfolded_matrix r, size_t vectors, float *estimates, float *llrs)
{
    if (IS_PS_ADMM(s->model.kind)) return ps_admm_detect(s, r, vectors, estimates, llrs);
    const unfolded_batch batch = {.channels = 1,
                                  .vectors = vectors,
                                  .estimates = estimates,
                                  .llrs = llrs,
                                  .r = {r.data, 0, r.row, r.column, UNFOLDED_FLOAT, 0}};
    return detect_vectors(s, &batch, 0);
}

#endif

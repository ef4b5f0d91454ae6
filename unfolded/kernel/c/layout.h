/* The order of a model's `values`. layout.py packs them, and a test holds the two together.
 *
 * The values are a `layout_mark`, the table's structure, and one structure for each layer. New
 * members go last. An earlier layout lacks those that are marked "since" a later one, and they
 * then count as zero. Layout 1 has no mark at all. */
#ifndef UNFOLDED_LAYOUT_H
#define UNFOLDED_LAYOUT_H

#define LAYOUT_VERSION 5
#define LAYOUT_MARK -1e9f /* No table of layout 1 starts with this. */

typedef struct {
    float mark, version;
    float kind, layers, planes; /* since 3: what the values are for. Only PS-ADMM needs `planes`. */
} layout_mark;

typedef struct {
    float symbol_weight, estimate_weight, dual_weight, rho_scale, noise_weight, correction_weight;
} ps_admm_readout;

typedef struct {
    ps_admm_readout noisy, quiet;
    float quiet_below;
    float check_below; /* since 4 */
    float points;      /* since 5: how many of `ps_admm_point` follow the last layer */
    float demapper_shares_inverse; /* since 5: 1 if the demapper takes the last layer's inverse */
} ps_admm_table;

typedef struct {
    float rho, gain[]; /* A gain for each plane */
} ps_admm_layer;

/* The section by_snr at one SNR. Between two points, each member is interpolated linearly. */
typedef struct {
    float quietness;      /* -log N0, for H at unit power. It rises from point to point. */
    float log_rho_factor;
    float alpha_share;    /* The factor of alpha_q over that of rho, from 0 to 1 */
    ps_admm_readout readout; /* With the logarithms of its last three members */
} ps_admm_point;

/* The weight of each of the guard's features in one of its outputs. */
typedef struct {
    float base, size, unknown;             /* Of a channel */
    float noise, loss, blur, order, known; /* Of a user on that channel */
    float doubt, misfit, lead, lag;        /* Of a vector */
    float depth, gain;                     /* Of its list of candidates */
} guard_weights;

typedef struct {
    guard_weights mmse, rescue, list, soften;
    float list_temper;
} guard_table;

/* The same for the features that say how badly the best vector of a search fits. */
typedef struct {
    float excess, outlier;
} fit_weights;

typedef struct {
    fit_weights mmse, rescue, list, soften;
} fit_table;

typedef struct {
    float rho, balance, ease, reach, falloff;
    float own_noise, own_leak, prior_leak, doubt_leak, doubt_sharpness;
    float scatter, temper, thaw, anchor, llr_limit;
    float heed, guarded;      /* since 2 */
    guard_table plain, paths; /* since 2: without a search, and with one */
    fit_table paths_fit;      /* since 3 */
    float wide_start, unpool_small, fine_floor; /* since 3 */
    float vetoes;       /* since 3: whether the guard of the search has the output below */
    guard_weights veto; /* since 3 */
    fit_weights veto_fit;
} adaptive_table;

typedef struct {
    float step, sharpness, reflection, memory, shrink, spread;
    float step_trend[3], sharpness_trend[3], reflection_trend[3], memory_trend[3];
    float trust; /* since 2 */
} adaptive_layer;

#endif

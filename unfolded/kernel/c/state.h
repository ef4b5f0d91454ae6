/* The workspace, and what each instruction set provides. */
#ifndef UNFOLDED_STATE_H
#define UNFOLDED_STATE_H

#include "unfolded.h"

#include "layout.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#if (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(__FAST_MATH__) || \
    defined(__ASSOCIATIVE_MATH__)
#error "unfolded checks for NaN and relies on exact rounding. Compile it with -fno-fast-math."
#endif

/* A build may leave out models and instruction sets, as CMakeLists.txt does on request. */
#if defined(__x86_64__) || defined(__i386__)
#define HAS_X86_FORMS
#endif
#if defined(HAS_X86_FORMS) && !defined(UNFOLDED_NO_AVX2)
#define HAS_AVX2
#endif
#if defined(HAS_X86_FORMS) && !defined(UNFOLDED_NO_AVX512)
#define HAS_AVX512
#endif

/* Whether a kind of model is PS-ADMM. With only one model, the compiler drops the other's code. */
#if defined(UNFOLDED_NO_ADAPTIVE)
#define IS_PS_ADMM(kind) 1
#elif defined(UNFOLDED_NO_PS_ADMM)
#define IS_PS_ADMM(kind) 0
#else
#define IS_PS_ADMM(kind) ((kind) == UNFOLDED_PS_ADMM)
#endif

enum {
    MAX_PLANES = 5,
    MAX_BRANCHES = 64,
    MAX_PATHS = 64,
    FEW_PATHS = 8,   /* Up to so many, a path has 4 children, and above it 16. */
    FEWEST_SLOTS = 4, /* The search works on 4, 8, 16, 32 or 64 paths. */
    FEW_USERS = 16,  /* Up to so many, a batch is factorised with a channel in each lane. */
    GROUP = 24,      /* Columns that pass through the layers of PS-ADMM together. */
    DIRECTIONS = 16, /* In which branches differ. */
    TRAITS = 3,      /* Of a user, which its coefficients follow. */
    KEPT_LAYERS = 3  /* Of each branch, as candidates. */
};

/* PS-ADMM with a channel in each lane */
enum {
    LANE_USERS = 32,    /* It takes batches with up to so many users, */
    LANE_WHITENED = 64, /* and with a covariance up to so many antennas: each lane keeps a factor. */
    LANE_VECTORS = 8,   /* The most of each lane that pass through the layers together */
    LANE_SIGNALS = 5    /* Of a vector, beside its planes */
};

enum { READOUT_FLOATS = sizeof(ps_admm_readout) / sizeof(float) };
enum { STEP, SLOPE, REFLECTION, MEMORY, GAIN, COEFFICIENTS }; /* Of a user in a layer */
enum { MMSE_WEIGHT, RESCUE, LIST_WEIGHT, SOFTEN, VETO, GUARD_OUTPUTS }; /* Of the guard */

/* What the adaptive model keeps of a channel. See `state` for the layout. */
typedef struct {
    float *unit, *n0, *count; /* One number each. `count` is that of the active users. */
    float *ill_conditioned;   /* One too: above 0 if rounding spoils a product with `inverse` */
    float *planes, *edge, *weights; /* Q, the outermost boundary, and 1/sqrt(G_uu) or 0 if idle */
    float *powers, *uncertainty;    /* G_uu, and the variance that the prior leaves, over Es */
    float *filter, *coupling;       /* z = filter H^H r, and F */
    float *leaks;                   /* |F|^2 of the layers, and in the imaginary parts of MMSE */
    float *variance, *confidence, *blur, *traits[TRAITS], *least_variance;
    float *coefficients, *dither; /* [layers][COEFFICIENTS] real vectors, and each branch's d */
    float *inverse, *unbias, *typical, *alone; /* MMSE: (G + D)^-1, 1/mu, and two variances */
    float *load, *flat;                  /* D/N0, and the part of it that is not the prior's */
    float *steady[GUARD_OUTPUTS];        /* The guard's factors from the features of the channel */
    float *order, *sharpness, *response; /* The search: by step, not by user */
} channel;

/* Room for a group of vectors, one in each lane. A complex signal has two vectors for each user. */
typedef struct {
    float *received, *matched, *z, *p, *next, *image, *t, *first, *error, *pull;
    float *centre, *linear_t, *linear_variance, *variance, *doubts, *misfits, *outputs;
    float *prior, *mean, *spread, *certainty, *coefficients;
    float *minima, *paths, *keys, *history, *llrs, *estimates;
} group_room;

/* The arrays of PS-ADMM with a channel in each lane, laid out as lane_algebra.h says. */
typedef struct {
    float *h, *gram, *basis;        /* H, G, and the Q of its tridiagonal form */
    float *shifts, *solvers;        /* Each distinct rho and the demapper's, and how to solve */
    float *steps;                   /* The numbers of each layer */
    float *active, *unbias, *noise; /* Of each user */
    float *received, *signals;      /* Of LANE_VECTORS vectors */
    float *output;                  /* One vector's LLRs, and before that H slice(x) */
    double *whiteners;              /* A `whitener` for each lane */
} lane_room;

/* Two stretches of memory that are needed soon: the next channel's r, and the next results. The
 * layers fetch a few lines of each at a time, which a CPU overlaps with their arithmetic. */
typedef struct {
    const char *next[2];
    int lines[2];
} fetch_plan;

/* Each form of a channel has its own state.
 *
 * A real vector over the users has user u at u * step. A complex one is a column: its real parts,
 * and `im` floats on its imaginary parts. The columns of a matrix are `ld` floats apart.
 *
 *   wide:  step is 1, and columns are padded with zeros, so that lanes can run over the users.
 *   own:   step is the number of lanes, and each lane holds a channel of its own. PS-ADMM then
 *          keeps all its arrays in `lane`.
 *   view:  step is 1, without padding: one lane of an own state, after transposing. */
typedef struct state state;

typedef struct {
    const char *name;
    int lanes;
    int (*factorize)(state *, unfolded_matrix h, double n0);
    int (*detect)(state *, unfolded_matrix r, size_t vectors, float *estimates, float *llrs);
    int (*detect_batch)(state *, const unfolded_batch *);
} instruction_set;

extern const instruction_set unfolded_portable, unfolded_avx2, unfolded_avx512;

struct state {
    const state *self; /* With `seal`, it tells a factorised workspace from a copy or from noise. */
    uint64_t seal;
    const instruction_set *form;
    unfolded_model model;
    int antennas, users, paths, has_readout, unit_energy, padded;
    ptrdiff_t step, im, ld;
    /* The values of the next vector, after their mark. In training, each vector has its own,
     * `values_stride` floats on. */
    const float *values;
    ptrdiff_t values_stride, table_size, layer_size;
    const float *upcoming; /* The next H of a batch, if any, to fetch while this one is busy. */
    fetch_plan *plan;      /* What the layers fetch while they run, or null */
    unsigned char *orders; /* Of each user: bit q is set if a lane has q planes. */

    float unit, n0;        /* H and r are multiplied by `unit`, and N0 by its square. */
    float gain;            /* The mean power of H's entries, after that. */
    float *adjoint, *gram; /* H^H and G */
    float *filter, *spare; /* U x U: a regularised inverse of G, and room to form it */
    float *shifts, *work;  /* What that inverse adds to the diagonal, and more room */

    /* PS-ADMM */
    enum { TRIDIAGONAL, INVERSE, SPECTRUM } solver;
    const ps_admm_point *points; /* The section by_snr */
    int point_count;
    float rho_factor, alpha_share; /* At this N0, as are the next two */
    float readout[READOUT_FLOATS], readout_shift;
    float *analysis, *synthesis, *diagonal, *beside, *pivots, *matched, *unbias, *noise;
    int shares_inverse;            /* Whether the demapper takes the last layer's inverse */
    int inverse_count;             /* How many distinct rho there is room for */
    float *inverses;               /* For INVERSE: (G + rho I)^-1 for each distinct rho */
    unsigned char *inverse_of;     /* Which of those each layer takes */
    float whitened_power;          /* How much whitening has raised the power of H, or 1 */
    float *llrs;                   /* Of a group, for a batch that asks only for streams */
    const float *eigenvalues, *eigenvectors; /* Of a batch's channels, if they are known */
    size_t channel_vectors; /* Of the whole call, so that its split among threads changes nothing */
    lane_room lane;

    /* The adaptive model, and its MMSE and search alone */
    adaptive_table table;
    guard_table guard; /* The one that applies, with the exponential of its `list_temper` */
    int layered, linear, listed, has_priors; /* Which stages run */
    int mixed;      /* Whether the guard mixes several sources */
    int wide_start; /* Whether the search's first user has 4 x 4 children */
    int unpooled;   /* Whether each vector is factorised with its own priors, as a channel is */
    size_t origin;  /* If so, the channel of the caller's batch whose vectors are at work */
    int whitened;   /* Whether `whitener` holds the factor of a covariance that all channels share */
    int lazy; /* Whether the layers form their coefficients as they go */
    channel c;
    group_room room;
    float *record, *views; /* All of `adjoint`, `gram` and `c`, and that transposed */
    size_t record_size;    /* In floats of one lane, rounded up to whole vectors */
    float *staged;         /* Each lane's H in floats, whitened once and twice */
    double *whitener;      /* The Cholesky factor of a covariance, and room for a column */
};

/* Reads the whole table's `values`, and writes `table`, `guard` and `wide_start`. */
static inline void adopt_table(state *s)
{
    memcpy(&s->table, s->values, sizeof(float) * (size_t)s->table_size);
    s->guard = s->paths ? s->table.paths : s->table.plain;
    s->guard.list_temper = expf(s->guard.list_temper);
    s->wide_start = s->table.wide_start != 0;
}

/* A PS-ADMM layer's values for a vector. Outside training all vectors have the same. */
static inline const ps_admm_layer *penalties(const state *s, int vector, int layer)
{
    const float *layers = s->values + vector * s->values_stride + s->table_size;
    return (const ps_admm_layer *)(layers + layer * (1 + s->model.planes));
}

#define SEAL 0x756E666F6C646564u

/* The state of a workspace that holds a factorisation, or null. */
state *unfolded_factorized(const void *workspace);

/* Lays out a workspace for a batch or for any part of it. If `wide`, that takes one channel at a
 * time. Null if an argument is invalid. */
state *unfolded_prepare(void *workspace, const unfolded_model *model, const unfolded_batch *batch,
                        int wide);

/* Points the arrays of a channel into a record, and returns its size in floats. */
size_t unfolded_place_channel(state *s, float *record);

#endif

/* The workspace, and what each instruction set provides. */
#include "unfolded.h"

#include <math.h>

#if defined(__x86_64__) || defined(__i386__)
#define HAS_X86_FORMS
#endif

enum {
    MAX_PLANES = 5,
    MAX_BRANCHES = 64,
    GROUP = 24,      /* Columns that pass through the layers together. */
    DIRECTIONS = 16, /* In which branches differ. */
    TRAITS = 3,      /* Of a user, which its coefficients follow. */
    KEPT_LAYERS = 3  /* Of each branch, as candidates. */
};

typedef struct state state;

typedef struct {
    const char *name;
    int lanes;
    /* A spectrum is optional, and serves PS-ADMM only. */
    int (*factorize)(state *, unfolded_matrix h, double n0, const float *eigenvalues,
                     const float *eigenvectors);
    int (*detect)(state *, unfolded_matrix r, size_t vectors, float *estimates, float *llrs);
} instruction_set;

extern const instruction_set unfolded_portable, unfolded_avx2, unfolded_avx512;

/* A complex vector over the users is a column: its real parts, and `im` floats on its imaginary
 * parts, both padded with zeros. The columns of a matrix are `ld` floats apart. */
struct state {
    const instruction_set *form;
    unfolded_model model;
    int antennas, users, ready, has_readout;
    ptrdiff_t im, ld;
    /* The values of the next vector. In training, each has its own, `values_stride` floats on. */
    const float *values;
    ptrdiff_t values_stride;
    const float *upcoming; /* The next H of a batch, if any, to fetch while this one is busy. */
    unsigned char *planes; /* Of each user. Zero for an idle one. */
    unsigned present;      /* Bit q is set if a user has q planes. */

    float unit, n0;          /* H and r are multiplied by `unit`, and N0 by its square. */
    float gain;              /* The mean power of H's entries, after that. */
    float *adjoint, *gram;   /* H^H and G */
    float *filter, *spare;   /* U x U: a regularised inverse of G, and room to form it */
    float *shifts;           /* What that inverse adds to the diagonal */
    float *unbias, *noise;   /* Of each user's output of that filter */
    float *matched, *work;   /* Of the group being detected */

    /* PS-ADMM */
    enum { TRIDIAGONAL, INVERSE, SPECTRUM } solver;
    float readout[6], readout_shift; /* At this channel's N0 */
    float *analysis, *synthesis, *diagonal, *beside, *pivots;

    /* Adaptive PS-ADMM */
    float *coupling, *dither; /* F, and each branch's d */
    float *weights, *confidence, *variance, *edge, *blur, *traits[TRAITS]; /* Of each user */
    float *coefficients; /* Of the layer being run */
};

/* Lays out the workspace. Null if an argument is invalid. */
state *unfolded_prepare(void *workspace, const unfolded_model *model, int antennas, int users,
                        const unsigned char *planes);

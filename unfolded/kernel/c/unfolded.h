/* Learned MIMO detection in single precision: PS-ADMM and adaptive PS-ADMM.
 *
 * Compile the .c files of this folder with GCC or Clang, without -ffast-math, and link with -lm.
 * example/main.c is a complete program. One call serves many resource elements:
 *
 *     const unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[0], branches);
 *     size_t size = unfolded_batch_size(&model, &batch);
 *     unfolded_detect_batch(my_memory(size), size, &model, &batch);
 *
 * Or a channel is factorised once, and kept for vectors that arrive later:
 *
 *     void *workspace = my_memory(unfolded_workspace_size(&model, antennas, users));
 *     unfolded_factorize(workspace, &model, antennas, users, h, n0, planes);
 *     unfolded_detect(workspace, r, vectors, estimates, llrs);
 *
 * A PS-ADMM table serves its own number of antennas, and its own number of users or fewer. Give H
 * only the columns of the users that send. The library does not know a table's sizes, so take the
 * table from `unfolded_select` of its header, which follows that rule.
 *
 * The library allocates nothing and keeps no global state. Give each thread its own workspace.
 * A column of zeros in H is an idle user of the adaptive model, whose results are zero. A singular
 * H and an n0 of zero give finite results. After a status other than UNFOLDED_OK, the outputs may
 * be partly written. `kind` and `layers` are checked against the values, unless those were exported
 * by release 0.3 or earlier. */
#ifndef UNFOLDED_H
#define UNFOLDED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* MMSE and the search are stages of the adaptive model that also run alone. They need no values,
 * and the search gives max-log LLRs of up to 1e4. */
enum { UNFOLDED_PS_ADMM = 1, UNFOLDED_ADAPTIVE = 2, UNFOLDED_SEARCH = 3, UNFOLDED_MMSE = 4 };

enum {
    UNFOLDED_OK,
    UNFOLDED_BAD_ARGUMENT,  /* An argument is out of range, or the workspace holds no channel. */
    UNFOLDED_BAD_CHANNEL,   /* H is not finite. */
    UNFOLDED_BAD_RECEIVED,  /* r is not finite. */
    UNFOLDED_BAD_PRIOR,     /* A prior is NaN. */
    UNFOLDED_BAD_COVARIANCE /* A covariance is not positive definite. */
};

typedef struct {
    int kind;
    int layers;           /* The table's, or fewer. 0 only for a table without layers */
    int planes;           /* Q of the largest order 4^Q: up to 4 for PS-ADMM, else up to 5 */
    int normalize_matrix; /* PS-ADMM: 1 if the table's `normalize` is "matrix" */
    int branches;         /* 1 to 64 for the adaptive model, else 1 */
    const float *values;  /* The table's `kernel_values`. They must outlive the workspace. */
    float tolerance;      /* PS-ADMM: if above 0, an estimate stays once its residual is below it */
    int lanes;            /* 0 for the fastest form; 4 keeps to the portable one, and 8 to AVX2 */
} unfolded_model;

/* ---- Many resource elements in one call ---- */

/* With priors, the vectors of a channel may share one filter, made for their mean variance. That is
 * faster, and a filter for each vector is better. By default the table decides. */
enum { UNFOLDED_POOL_BY_TABLE, UNFOLDED_POOLED, UNFOLDED_UNPOOLED };

enum { UNFOLDED_FLOAT, UNFOLDED_INT16, UNFOLDED_BF16 };

/* Complex matrices, one for each channel. A sample is its real and then its imaginary part, and
 * entry (i, j) of channel c is sample c * channel + i * row + j * column. It is fastest if either
 * the channels or the entries of a row lie next to each other. */
typedef struct {
    const void *data;
    ptrdiff_t channel, row, column;
    int format;
    float scale; /* What a stored 1 stands for. Zero means 1. */
} unfolded_samples;

/* Where a user's 8-bit LLRs go. The 2 Q of a symbol follow each other without padding, from
 * data[c * channel + v * vector] for vector v of channel c. A user with null data is left out. */
typedef struct {
    int8_t *data;
    ptrdiff_t channel, vector;
} unfolded_stream;

/* r = H x + n for each of `vectors` on each of `channels`. Zero the members that you do not use.
 * Those marked * are not for PS-ADMM. */
typedef struct {
    size_t channels, vectors;
    int antennas, users; /* 1 to 1024 each */
    unfolded_samples h;  /* antennas x users */
    unfolded_samples r;  /* antennas x vectors */

    const double *n0; /* The variance of n: n0[c * n0_stride] */
    ptrdiff_t n0_stride;
    unfolded_samples covariance; /* In place of n0: that of n, whose lower triangle is read */

    const unsigned char *planes; /* * Q of user u: planes[c * planes_stride + u], or the model's */
    ptrdiff_t planes_stride;
    int unit_energy; /* 1 if x has unit energy, and 0 if it lies on the odd integers */
    int paths;       /* * 0 to 64 paths of the search */
    /* * A decoder's LLRs in the layout of `llrs`, which may be infinite. All LLRs then come less
     * their prior, and where they are pooled, a vector's result depends on the others' priors. */
    const float *priors;

    float *estimates; /* [channels][vectors][users][2], before slicing */
    float *llrs;      /* [channels][vectors][users][2 * model.planes], as in unfolded_detect */
    const unfolded_stream *streams; /* [users]: llr_scale * LLR, rounded and limited to +-127 */
    float llr_scale;                /* Negative for log P(0)/P(1) */

    int pool_priors; /* * One of UNFOLDED_POOL_BY_TABLE, UNFOLDED_POOLED and UNFOLDED_UNPOOLED */
    int wide_start;  /* UNFOLDED_SEARCH: 1 gives the first user 4 x 4 children, as tables do */
    /* [channels]. If given, each channel gets its status here, and a bad one does not end the call:
     * its results are zeros, which a decoder takes for erasures. */
    unsigned char *statuses;
} unfolded_batch;

/* The bytes of a workspace, which needs no alignment, or zero if an argument is invalid. They
 * depend on the model, antennas, users and paths alone, and on whether there is a covariance. */
size_t unfolded_batch_size(const unfolded_model *model, const unfolded_batch *batch);

/* Detects a batch. The workspace has `size` bytes, and keeps nothing between calls. */
int unfolded_detect_batch(void *workspace, size_t size, const unfolded_model *model,
                          const unfolded_batch *batch);

/* ---- One channel at a time ---- */

/* Complex entry (i, j) is the two floats at data + 2 * (i * row + j * column). */
typedef struct {
    const float *data;
    ptrdiff_t row, column;
} unfolded_matrix;

/* The bytes of a workspace, which needs no alignment. Zero if the model or a size is invalid.
 * There may be 1 to 1024 antennas and 1 to 1024 users. */
size_t unfolded_workspace_size(const unfolded_model *model, int antennas, int users);

/* Prepares for r = H x + n, where x lies on the odd integers. After a refusal, the workspace holds
 * no channel. Nor does a copy of a workspace.
 *
 * h:      antennas x users. It is copied.
 * n0:     the variance of n. PS-ADMM needs it for LLRs, and for a table's factors by SNR. Give it 0
 *         if it is not known: the penalties are then those of the training SNR.
 * planes: Q of each user's order, or null if all have model->planes. Not for PS-ADMM. */
int unfolded_factorize(void *workspace, const unfolded_model *model, int antennas, int users,
                       unfolded_matrix h, double n0, const unsigned char *planes);

/* Detects the columns of r, which is antennas x vectors. Either output may be null.
 *
 * estimates: [vectors][users][2], real and imaginary parts before slicing.
 * llrs:      [vectors][users][2 * model->planes], log P(1)/P(0) in the order of 3GPP TS 38.211,
 *            and zeros beyond a user's own bits. */
int unfolded_detect(void *workspace, unfolded_matrix r, size_t vectors, float *estimates,
                    float *llrs);

/* "avx512", "avx2" or "portable": the widest form that this CPU runs with a model's `lanes`.
 * It is "none" if the build has left out all such forms. Every call is then refused, as is one for a
 * model that was left out. */
const char *unfolded_instruction_set(int lanes);

#ifdef __cplusplus
}
#endif

#endif

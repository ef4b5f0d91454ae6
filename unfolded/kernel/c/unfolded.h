/* Learned MIMO detection in single precision: PS-ADMM and adaptive PS-ADMM.
 *
 * Compile the .c files of this folder with GCC or Clang, and link with -lm:
 *
 *     const unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[0], branches);
 *     void *workspace = my_memory(unfolded_workspace_size(&model, antennas, users));
 *     unfolded_factorize(workspace, &model, antennas, users, h, n0, planes);   once per channel
 *     unfolded_detect(workspace, r, vectors, estimates, llrs);                 as often as needed
 *
 * The library allocates nothing and keeps no global state. Give each thread its own workspace. */
#ifndef UNFOLDED_H
#define UNFOLDED_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { UNFOLDED_PS_ADMM = 1, UNFOLDED_ADAPTIVE = 2 };

enum {
    UNFOLDED_OK,
    UNFOLDED_BAD_ARGUMENT, /* A size, an order or n0 is out of range, or there is no channel yet. */
    UNFOLDED_BAD_CHANNEL,  /* H is not finite. */
    UNFOLDED_BAD_RECEIVED  /* r is not finite. */
};

typedef struct {
    int kind;
    int layers;           /* 1 to 200 */
    int planes;           /* Q of the largest order 4^Q: up to 4 for PS-ADMM, else up to 5 */
    int normalize_matrix; /* PS-ADMM: 1 if the table's `normalize` is "matrix" */
    int branches;         /* 1 for PS-ADMM, else 1 to 64 */
    const float *values;  /* The table's `kernel_values`. They must outlive the workspace. */
    float tolerance;      /* PS-ADMM: if above 0, an estimate stays once its residual is below it */
    int lanes;            /* 0 for the fastest form; 4 keeps to the portable one, and 8 to AVX2 */
} unfolded_model;

/* Complex entry (i, j) is the two floats at data + 2 * (i * row + j * column). */
typedef struct {
    const float *data;
    ptrdiff_t row, column;
} unfolded_matrix;

/* The bytes of a workspace, which needs no alignment. Zero if the model or a size is invalid.
 * There may be 1 to 1024 antennas and 1 to 1024 users. */
size_t unfolded_workspace_size(const unfolded_model *model, int antennas, int users);

/* Prepares for r = H x + n, where x lies on the odd integers.
 *
 * h:      antennas x users. It is copied. In the adaptive model, a column of zeros is an idle user.
 * n0:     the variance of n. PS-ADMM needs it only for LLRs.
 * planes: Q of each user's order, or null if all have model->planes. Adaptive model only. */
int unfolded_factorize(void *workspace, const unfolded_model *model, int antennas, int users,
                       unfolded_matrix h, double n0, const unsigned char *planes);

/* Detects the columns of r, which is antennas x vectors. Either output may be null.
 *
 * estimates: [vectors][users][2], real and imaginary parts before slicing.
 * llrs:      [vectors][users][2 * model->planes], log P(1)/P(0) in the order of 3GPP TS 38.211. */
int unfolded_detect(void *workspace, unfolded_matrix r, size_t vectors, float *estimates,
                    float *llrs);

/* "avx512", "avx2" or "portable": the widest form that this CPU runs with a model's `lanes`. */
const char *unfolded_instruction_set(int lanes);

#ifdef __cplusplus
}
#endif

#endif

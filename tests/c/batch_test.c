/* Checks each option of unfolded_detect_batch against the plain call, and that misuse gets a
 * status. The first table of table.h is adaptive, with a guard. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bit_true_inputs.h"
#include "require.h"
#include "table.h"
#include "unfolded.h"

enum { C = 19, B = 6, U = 3, MOST_T = 5, WIDTH = 4, LLRS = C * MOST_T * U * WIDTH };

/* Samples are multiples of 1/16 below 8, which int16 and bf16 hold exactly. */
static float h[C][B][U][2], r[C][MOST_T][B][2];
static const double N0 = 0.75;

static void fill(float *x, size_t count, int range)
{
    for (size_t i = 0; i < count; i++) x[i] = (float)(rand() % (2 * range + 1) - range) / 16;
}

static int detect(const unfolded_model *model, unfolded_batch batch, float *llrs)
{
    batch.llrs = llrs;
    const size_t size = unfolded_batch_size(model, &batch);
    void *workspace = malloc(size + 1);
    memset(workspace, 0xFF, size);
    const int status = unfolded_detect_batch(workspace, size, model, &batch);
    free(workspace);
    return status;
}

static void require_same(const unfolded_model *model, unfolded_batch batch, const float *expected)
{
    float llrs[LLRS];
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_OK);
    for (size_t i = 0; i < C * batch.vectors * U * WIDTH; i++)
        REQUIRE(fabsf(llrs[i] - expected[i]) < 0.01f * (1 + fabsf(expected[i])));
}

static void check_formats(const unfolded_model *model, unfolded_batch batch, const float *expected)
{
    static int16_t whole[sizeof h / sizeof(float)];
    static uint16_t brain[sizeof r / sizeof(float)];
    for (size_t i = 0; i < sizeof whole / 2; i++) whole[i] = (int16_t)(16 * ((float *)h)[i]);
    for (size_t i = 0; i < sizeof brain / 2; i++) {
        uint32_t bits;
        memcpy(&bits, (float *)r + i, 4);
        brain[i] = (uint16_t)(bits >> 16);
    }
    batch.h.data = whole, batch.h.format = UNFOLDED_INT16, batch.h.scale = 1.0f / 16;
    batch.r.data = brain, batch.r.format = UNFOLDED_BF16;
    require_same(model, batch, expected);
    batch.unit_energy = 1, batch.h.scale *= sqrtf(10);
    require_same(model, batch, expected);
}

/* With L = sqrt(N0) (I + a e_1 e_0^T), noise of covariance L L^H is white for L^-1 H and L^-1 r. */
static void check_covariance(const unfolded_model *model, unfolded_batch batch,
                             const float *expected)
{
    static float mixed_h[C][B][U][2], mixed_r[C][MOST_T][B][2];
    float covariance[B][B][2] = {{{0}}}, llrs[LLRS];
    const float a = 3; /* Times the imaginary unit */
    memcpy(mixed_h, h, sizeof h), memcpy(mixed_r, r, sizeof r);
    for (int c = 0; c < C; c++) {
        for (int u = 0; u < U; u++)
            mixed_h[c][1][u][0] -= a * h[c][0][u][1], mixed_h[c][1][u][1] += a * h[c][0][u][0];
        for (int v = 0; v < MOST_T; v++)
            mixed_r[c][v][1][0] -= a * r[c][v][0][1], mixed_r[c][v][1][1] += a * r[c][v][0][0];
    }
    for (int b = 0; b < B; b++) covariance[b][b][0] = (float)N0 * (b == 1 ? 1 + a * a : 1);
    covariance[1][0][1] = (float)N0 * a;
    batch.h.data = mixed_h, batch.r.data = mixed_r, batch.n0 = 0;
    batch.covariance = (unfolded_samples){covariance, 0, B, 1, UNFOLDED_FLOAT, 0};
    require_same(model, batch, expected);
    covariance[2][2][0] = -1;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_BAD_COVARIANCE);
}

static void check_streams(const unfolded_model *model, unfolded_batch batch)
{
    const unsigned char planes[U] = {1, 2, 2};
    const ptrdiff_t vectors = (ptrdiff_t)batch.vectors;
    int8_t *narrow = malloc(C * batch.vectors * 2), *wide = malloc(C * batch.vectors * 4);
    const unfolded_stream streams[U] = {{narrow, 2 * vectors, 2}, {0, 0, 0}, {wide, 4, 4 * C}};
    float llrs[LLRS];
    batch.planes = planes, batch.streams = streams, batch.llr_scale = -6;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_OK);
    for (int c = 0; c < C; c++)
        for (int v = 0; v < vectors; v++)
            for (int u = 0; u < U; u += 2)
                for (int bit = 0; bit < 2 * planes[u]; bit++) {
                    const float llr = llrs[((c * vectors + v) * U + u) * WIDTH + bit];
                    const int code =
                        streams[u].data[c * streams[u].channel + v * streams[u].vector + bit];
                    REQUIRE(fabsf((float)code - fminf(fmaxf(-6 * llr, -127), 127)) < 0.51f);
                }
    free(narrow), free(wide);
}

/* A bad covariance, r or N0 costs its own channel alone. */
static void check_statuses(const unfolded_model *model, unfolded_batch batch, const float *expected)
{
    static float covariances[C][B][B][2], llrs[LLRS];
    const size_t each = batch.vectors * U * WIDTH;
    const float sample = r[17][0][1][0];
    int8_t codes[C * MOST_T * WIDTH];
    unsigned char statuses[C];
    const unfolded_stream streams[U] = {{codes, (ptrdiff_t)batch.vectors * WIDTH, WIDTH}};
    for (int c = 0; c < C; c++)
        for (int b = 0; b < B; b++) covariances[c][b][b][0] = c == 2 ? -1 : (float)N0;
    memset(codes, 1, sizeof codes), r[17][0][1][0] = NAN;
    batch.covariance = (unfolded_samples){covariances, B * B, B, 1, UNFOLDED_FLOAT, 0};
    batch.statuses = statuses, batch.streams = streams, batch.llr_scale = 4;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_OK);
    for (size_t c = 0; c < C; c++) {
        const int status = c == 2 ? UNFOLDED_BAD_COVARIANCE : c == 17 ? UNFOLDED_BAD_RECEIVED : 0;
        REQUIRE(statuses[c] == status);
        for (size_t i = c * each; i < (c + 1) * each; i++)
            REQUIRE(status ? llrs[i] == 0
                           : fabsf(llrs[i] - expected[i]) < 0.01f * (1 + fabsf(expected[i])));
        for (size_t i = 0; status && i < each / U; i++) REQUIRE(codes[c * each / U + i] == 0);
    }
    batch.covariance.data = covariances[2], batch.covariance.channel = 0;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_OK);
    for (size_t c = 0; c < C; c++) REQUIRE(statuses[c] == UNFOLDED_BAD_COVARIANCE);
    r[17][0][1][0] = sample;
}

/* Unpooled, a vector's LLRs are those that it has alone with its prior. */
static void check_unpooled(const unfolded_model *model, unfolded_batch batch)
{
    static float priors[LLRS], together[LLRS], alone[U * WIDTH];
    fill(priors, LLRS, 80);
    batch.priors = priors, batch.pool_priors = UNFOLDED_UNPOOLED;
    REQUIRE(detect(model, batch, together) == UNFOLDED_OK);
    for (size_t n = 0; n < C * batch.vectors; n += 7) {
        unfolded_batch one = batch;
        one.channels = one.vectors = 1, one.priors = priors + n * U * WIDTH;
        one.h.data = h[n / batch.vectors], one.r.data = r[n / batch.vectors][n % batch.vectors];
        REQUIRE(detect(model, one, alone) == UNFOLDED_OK);
        REQUIRE(!memcmp(alone, together + n * U * WIDTH, sizeof alone));
    }
    check_streams(model, batch);
    check_statuses(model, batch, together);
}

static void check_batch(const unfolded_model *model, size_t vectors, int paths)
{
    static float expected[LLRS], priors[LLRS], llrs[LLRS];
    unfolded_batch batch = {.channels = C, .vectors = vectors, .antennas = B, .users = U};
    batch.h = (unfolded_samples){h, B * U, U, 1, UNFOLDED_FLOAT, 0};
    batch.r = (unfolded_samples){r, MOST_T * B, 1, B, UNFOLDED_FLOAT, 0};
    batch.n0 = &N0, batch.paths = paths;
    REQUIRE(detect(model, batch, expected) == UNFOLDED_OK);
    void *workspace = malloc(unfolded_workspace_size(model, B, U));
    for (size_t c = 0; c < C && !paths; c++) {
        REQUIRE(
            !unfolded_factorize(workspace, model, B, U, (unfolded_matrix){**h[c], U, 1}, N0, 0));
        REQUIRE(!unfolded_detect(workspace, (unfolded_matrix){**r[c], 1, B}, vectors, 0,
                                 llrs + c * vectors * U * WIDTH));
    }
    free(workspace);
    if (!paths) require_same(model, batch, llrs);
    check_formats(model, batch, expected);
    check_covariance(model, batch, expected);
    check_streams(model, batch);
    check_statuses(model, batch, expected);
    check_unpooled(model, batch);

    priors[7] = 0, batch.priors = priors;
    require_same(model, batch, expected);
    priors[7] = NAN;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_BAD_PRIOR);
    batch.priors = 0, batch.llrs = llrs;
    REQUIRE(unfolded_detect_batch(llrs, 64, model, &batch) == UNFOLDED_BAD_ARGUMENT);
    batch.paths = 65;
    REQUIRE(detect(model, batch, llrs) == UNFOLDED_BAD_ARGUMENT);
}

static void check_misuse(const unfolded_model *model)
{
    const size_t size = unfolded_workspace_size(model, B, U);
    const unfolded_matrix channel = {**h[0], U, 1}, received = {**r[0], 1, B};
    char *workspace = malloc(size), *copy = malloc(size);
    float llrs[U * WIDTH];
    for (size_t i = 0; i < size; i++) workspace[i] = (char)rand();
    REQUIRE(unfolded_detect(workspace, received, 1, 0, llrs) == UNFOLDED_BAD_ARGUMENT);
    REQUIRE(unfolded_detect(0, received, 1, 0, llrs) == UNFOLDED_BAD_ARGUMENT);
    REQUIRE(unfolded_factorize(workspace, model, B, U, channel, N0, 0) == UNFOLDED_OK);
    memcpy(copy, workspace, size);
    REQUIRE(unfolded_detect(copy, received, 1, 0, llrs) == UNFOLDED_BAD_ARGUMENT);
    REQUIRE(unfolded_detect(workspace, received, 1, 0, llrs) == UNFOLDED_OK);
    REQUIRE(unfolded_factorize(workspace, model, B, U, channel, -1, 0) == UNFOLDED_BAD_ARGUMENT);
    REQUIRE(unfolded_detect(workspace, received, 1, 0, llrs) == UNFOLDED_BAD_ARGUMENT);
    unfolded_model other = *model;
    other.layers = 2 * model->layers;
    REQUIRE(!unfolded_workspace_size(&other, B, U));
    REQUIRE(unfolded_factorize(workspace, &other, B, U, channel, N0, 0) == UNFOLDED_BAD_ARGUMENT);
    other.layers = 0;
    REQUIRE(!unfolded_workspace_size(&other, B, U));
    other.layers = model->layers - 1;
    REQUIRE(unfolded_workspace_size(&other, B, U));
    other.kind = UNFOLDED_PS_ADMM;
    REQUIRE(!unfolded_workspace_size(&other, B, U));
    free(workspace), free(copy);
}

/* Prints H, r and the 8-bit LLRs of the whole integer chain, for Python to compare. */
static void print_bit_true(const unfolded_model *model)
{
    const unfolded_formats formats = unfolded_formats_of(12, 2);
    void *workspace = malloc(unfolded_workspace_size(model, B, U));
    int32_t *room = malloc(sizeof *room * unfolded_bit_true_room(U, model->layers));
    int32_t z[2 * U], mmse[2 * U], centre[2 * U], t[400 * U], s[400 * U], p[400 * U],
        llrs[U * WIDTH];
    unfolded_integers channel;
    unfolded_guard guard;
    for (int c = 0; c < C; c++) {
        REQUIRE(
            !unfolded_factorize(workspace, model, B, U, (unfolded_matrix){**h[c], U, 1}, N0, 0));
        REQUIRE(!unfolded_bit_true_channel(workspace, &formats, room, &channel, &guard));
        REQUIRE(!unfolded_bit_true_vector(workspace, &formats, (unfolded_matrix){**r[c], 1, B}, z,
                                          mmse, centre));
        unfolded_bit_true(&formats, &channel, z, t, s, p, llrs);
        unfolded_bit_true_guarded(&formats, &channel, &guard, t + 2 * U * (model->layers - 1), mmse,
                                  centre, llrs);
        for (int i = 0; i < 2 * B * U; i++) printf("%g ", (double)((float *)h[c])[i]);
        for (int i = 0; i < 2 * B; i++) printf("%g ", (double)((float *)r[c])[i]);
        for (int i = 0; i < U * WIDTH; i++) printf("%d ", (int)llrs[i]);
        printf("\n");
    }
    free(workspace), free(room);
}

int main(void)
{
    unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[0], 1);
    model.planes = 2;
    fill((float *)h, sizeof h / sizeof(float), 20);
    fill((float *)r, sizeof r / sizeof(float), 60);
    for (model.lanes = 4; model.lanes <= 16; model.lanes *= 2) {
        for (int paths = 0; paths <= 8; paths += 4)
            check_batch(&model, 1, paths), check_batch(&model, MOST_T, paths);
        check_misuse(&model);
    }
    model.lanes = 0;
    print_bit_true(&model);
    return 0;
}

/* Runs each table of table.h on a batch from standard input, as a base station would: symbols of
 * unit energy, a covariance for each channel, and a stream of 8-bit LLRs for each user.
 * The arguments are the numbers of channels and vectors, and the compiler is given USERS. For each
 * table, and each of the three forms, it prints a line of estimates, LLRs and streams. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "require.h"
#include "table.h"
#include "unfolded.h"

enum { MOST = 64, B = 12, U = USERS, WIDTH = 4 }; /* MOST vectors on all channels together */

static float estimates[MOST * U * 2], llrs[MOST * U * WIDTH];
static int8_t codes[U][MOST * WIDTH];

static unfolded_samples read_matrices(int channels, int columns)
{
    const int count = 2 * channels * B * columns;
    float *x = malloc(sizeof *x * (size_t)count);
    for (int i = 0; i < count; i++) REQUIRE(scanf("%f", x + i) == 1);
    return (unfolded_samples){x, B * columns, columns, 1, UNFOLDED_FLOAT, 0};
}

static int detect(const unfolded_model *model, unfolded_batch batch)
{
    const size_t size = unfolded_batch_size(model, &batch);
    void *workspace = memset(malloc(size), 0xFF, size);
    const int status = unfolded_detect_batch(workspace, size, model, &batch);
    free(workspace);
    return status;
}

/* A bad H, r or covariance in the last channel costs that channel alone. */
static void check_statuses(const unfolded_model *model, unfolded_batch batch)
{
    const unfolded_samples inputs[] = {batch.h, batch.r, batch.covariance};
    const int faults[] = {UNFOLDED_BAD_CHANNEL, UNFOLDED_BAD_RECEIVED, UNFOLDED_BAD_COVARIANCE};
    const size_t last = batch.channels - 1, each = batch.vectors * U * WIDTH;
    float found[MOST * U * WIDTH];
    unsigned char statuses[MOST];
    batch.llrs = found, batch.estimates = 0, batch.streams = 0, batch.statuses = statuses;
    for (int i = 0; i < 3; i++) {
        float *spoilt = (float *)inputs[i].data + 2 * (ptrdiff_t)last * inputs[i].channel;
        const float kept = *spoilt;
        *spoilt = NAN;
        REQUIRE(detect(model, batch) == UNFOLDED_OK);
        *spoilt = kept;
        for (size_t c = 0; c <= last; c++) REQUIRE(statuses[c] == (c < last ? 0 : faults[i]));
        REQUIRE(!memcmp(found, llrs, sizeof *found * last * each));
        for (size_t n = 0; n < each; n++) REQUIRE(found[last * each + n] == 0);
    }
}

/* The first channel's noise is white. So all channels may share its covariance, or have its N0 with
 * an r of 16 bits in which the channels lie next to each other. */
static void check_white_noise(const unfolded_model *model, unfolded_batch batch)
{
    const ptrdiff_t channels = (ptrdiff_t)batch.channels, vectors = (ptrdiff_t)batch.vectors;
    const double n0 = *(const float *)batch.covariance.data;
    float rounded[2 * MOST * B], found[2][MOST * U * WIDTH];
    int16_t whole[2 * MOST * B];
    for (ptrdiff_t c = 0, at = 0; c < channels; c++)
        for (ptrdiff_t i = 0; i < 2 * B * vectors; i++, at++) {
            rounded[at] = roundf(256 * ((const float *)batch.r.data)[at]) / 256;
            whole[2 * (i / 2 * channels + c) + i % 2] = (int16_t)(256 * rounded[at]);
        }
    batch.estimates = 0, batch.streams = 0, batch.llrs = found[0];
    batch.r.data = rounded, batch.covariance.channel = 0;
    REQUIRE(detect(model, batch) == UNFOLDED_OK);
    batch.r = (unfolded_samples){whole, 1, vectors * channels, channels, UNFOLDED_INT16, 1 / 256.0f};
    batch.covariance.data = 0, batch.n0 = &n0, batch.llrs = found[1];
    REQUIRE(detect(model, batch) == UNFOLDED_OK);
    for (ptrdiff_t n = 0; n < channels * vectors * U * WIDTH; n++)
        REQUIRE(fabsf(found[0][n] - found[1][n]) < 5e-3f * (1 + fabsf(found[0][n])));
}

int main(int argument_count, char **arguments)
{
    REQUIRE(argument_count == 3);
    const int channels = atoi(arguments[1]), vectors = atoi(arguments[2]), all = channels * vectors;
    REQUIRE(all <= MOST);
    static int8_t alone[U][MOST * WIDTH];
    unfolded_stream streams[U];
    for (int u = 0; u < U; u++)
        streams[u] = (unfolded_stream){u ? codes[u] : 0, vectors * WIDTH, WIDTH};
    unfolded_batch batch = {.antennas = B, .users = U, .unit_energy = 1};
    batch.channels = (size_t)channels, batch.vectors = (size_t)vectors;
    batch.h = read_matrices(channels, U);
    batch.r = read_matrices(channels, vectors);
    batch.covariance = read_matrices(channels, B);
    batch.streams = streams, batch.llr_scale = -4;

    for (int i = 0; i < UNFOLDED_TABLE_COUNT; i++) {
        unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[i], 1);
        for (model.lanes = 4; model.lanes <= 16; model.lanes *= 2) {
            batch.estimates = batch.llrs = 0;
            REQUIRE(detect(&model, batch) == UNFOLDED_OK);
            memcpy(alone, codes, sizeof codes);
            batch.estimates = estimates, batch.llrs = llrs;
            REQUIRE(detect(&model, batch) == UNFOLDED_OK);
            REQUIRE(!memcmp(alone, codes, sizeof codes));
            check_statuses(&model, batch);
            check_white_noise(&model, batch);
            for (int n = 0; n < all * U * 2; n++) printf("%.7g ", (double)estimates[n]);
            for (int n = 0; n < all * U * WIDTH; n++) printf("%.7g ", (double)llrs[n]);
            for (int u = 0; u < U; u++)
                for (int n = 0; n < all * WIDTH; n++) printf("%d ", codes[u][n]);
            printf("\n");
        }
    }
    return 0;
}

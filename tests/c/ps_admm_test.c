/* Runs each table of table.h on a batch from standard input, as a base station would: symbols of
 * unit energy, a covariance for each channel, and a stream of 8-bit LLRs for each user.
 * It prints a line of estimates, LLRs and streams for each table. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "require.h"
#include "table.h"
#include "unfolded.h"

enum { C = 2, T = 26, B = 12, U = 5, WIDTH = 4 };

static float *read_floats(int count)
{
    float *x = malloc(sizeof *x * (size_t)count);
    for (int i = 0; i < count; i++) REQUIRE(scanf("%f", x + i) == 1);
    return x;
}

int main(void)
{
    static float estimates[C * T * U * 2], llrs[C * T * U * WIDTH];
    static int8_t codes[U][C * T * WIDTH], again[U][C * T * WIDTH];
    unfolded_stream streams[U];
    for (int u = 0; u < U; u++) streams[u] = (unfolded_stream){u ? codes[u] : 0, T * WIDTH, WIDTH};
    unfolded_batch batch = {.channels = C, .vectors = T, .antennas = B, .users = U};
    batch.h = (unfolded_samples){read_floats(2 * C * B * U), B * U, U, 1, UNFOLDED_FLOAT, 0};
    batch.r = (unfolded_samples){read_floats(2 * C * B * T), B * T, T, 1, UNFOLDED_FLOAT, 0};
    batch.covariance = (unfolded_samples){read_floats(2 * C * B * B), B * B, B, 1, UNFOLDED_FLOAT, 0};
    batch.unit_energy = 1, batch.streams = streams, batch.llr_scale = -4;

    for (int i = 0; i < UNFOLDED_TABLE_COUNT; i++) {
        const unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[i], 1);
        const size_t size = unfolded_batch_size(&model, &batch);
        void *workspace = malloc(size);
        batch.estimates = batch.llrs = 0;
        REQUIRE(!unfolded_detect_batch(workspace, size, &model, &batch));
        memcpy(again, codes, sizeof codes);
        batch.estimates = estimates, batch.llrs = llrs;
        REQUIRE(!unfolded_detect_batch(workspace, size, &model, &batch));
        REQUIRE(!memcmp(again, codes, sizeof codes));
        for (int n = 0; n < C * T * U * 2; n++) printf("%.7g ", (double)estimates[n]);
        for (int n = 0; n < C * T * U * WIDTH; n++) printf("%.7g ", (double)llrs[n]);
        for (int u = 0; u < U; u++)
            for (int n = 0; n < C * T * WIDTH; n++) printf("%d ", codes[u][n]);
        printf("\n");
        free(workspace);
    }
    return 0;
}

/* Drives the C library as a modem would, with buffers of exactly the stated sizes, so that the
 * sanitizers see any step outside them. It then prints each table's LLRs for a 12 x 6 problem from
 * standard input. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "require.h"
#include "table.h"
#include "unfolded.h"

static float *noise(size_t count)
{
    float *x = malloc(count * sizeof *x);
    for (size_t i = 0; i < count; i++) x[i] = (float)rand() / (float)RAND_MAX - 0.5f;
    return x;
}

static void exercise(unfolded_model model, int antennas, int users, size_t vectors, int singular)
{
    size_t size = unfolded_workspace_size(&model, antennas, users),
           symbols = vectors * (size_t)users;
    size_t bits = 2 * (size_t)model.planes * symbols;
    char *memory = malloc(size + 1);
    float *h = noise(2 * (size_t)(antennas * users)), *r = noise(2 * (size_t)antennas * vectors);
    float *estimates = noise(2 * symbols), *llrs = noise(bits), *again = noise(bits);
    unsigned char *planes = malloc((size_t)users);
    for (int u = 0; u < users; u++) planes[u] = (unsigned char)(1 + u % model.planes);
    unfolded_matrix channel = {h, users, !singular}, received = {r, 1, antennas};

    /* Whatever the workspace held before, and wherever it starts, the result is the same. */
    for (int round = 0; round < 2; round++) {
        memset(memory, round ? 0xFF : 0, size + 1);
        REQUIRE(unfolded_factorize(memory + round, &model, antennas, users, channel,
                                   singular ? 0 : 0.1, planes) == UNFOLDED_OK);
        REQUIRE(unfolded_detect(memory + round, received, vectors, estimates, 0) == UNFOLDED_OK);
        REQUIRE(unfolded_detect(memory + round, received, vectors, 0, round ? again : llrs) ==
                UNFOLDED_OK);
    }
    REQUIRE(!memcmp(llrs, again, bits * sizeof *llrs));
    for (size_t i = 0; i < 2 * symbols; i++) REQUIRE(isfinite(estimates[i]));
    for (size_t i = 0; i < bits; i++) REQUIRE(isfinite(llrs[i]));

    r[0] = NAN;
    REQUIRE(unfolded_detect(memory + 1, received, vectors, estimates, 0) == UNFOLDED_BAD_RECEIVED);
    REQUIRE(unfolded_factorize(memory, &model, antennas, users, channel, -1, 0) ==
            UNFOLDED_BAD_ARGUMENT);
    h[0] = INFINITY;
    REQUIRE(unfolded_factorize(memory, &model, antennas, users, channel, 1, 0) ==
            UNFOLDED_BAD_CHANNEL);
    REQUIRE(unfolded_detect(memory, received, vectors, estimates, 0) == UNFOLDED_BAD_ARGUMENT);
    free(memory), free(h), free(r), free(estimates), free(llrs), free(again), free(planes);
}

int main(void)
{
    const int sizes[][2] = {{1, 1}, {3, 2}, {7, 7}, {9, 8}, {23, 17}, {1024, 5}, {40, 33}, {2, 9}};
    float h[2 * 12 * 6], r[2 * 12], llrs[6 * 10];
    for (int i = 0; i < 2 * 12 * 6; i++) REQUIRE(scanf("%f", h + i) == 1);
    for (int i = 0; i < 2 * 12; i++) REQUIRE(scanf("%f", r + i) == 1);

    for (const unfolded_table *t = unfolded_tables; t < unfolded_tables + UNFOLDED_TABLE_COUNT;
         t++) {
        int adaptive = t->kernel_kind == UNFOLDED_ADAPTIVE;
        const unfolded_model model = UNFOLDED_MODEL(t, adaptive ? 4 : 1);
        REQUIRE(!unfolded_workspace_size(&model, 1025, 1) &&
                !unfolded_workspace_size(&model, 4, 0));
        for (int i = 0; i < 8; i++)
            for (int variant = 0; variant < 9; variant++) {
                unfolded_model own = model;
                own.lanes = 4 << variant % 3;
                if (adaptive) own.branches = (int[]){1, 5, 64}[variant / 3];
                exercise(own, sizes[i][0], sizes[i][1], (size_t[]){25, 1, 3}[variant / 3],
                         variant / 3 == 1);
            }

        void *workspace = malloc(unfolded_workspace_size(&model, 12, 6));
        REQUIRE(!unfolded_factorize(workspace, &model, 12, 6, (unfolded_matrix){h, 6, 1}, 0.5, 0));
        REQUIRE(!unfolded_detect(workspace, (unfolded_matrix){r, 1, 0}, 1, 0, llrs));
        for (int i = 0; i < 6 * 2 * model.planes; i++) printf("%.7g ", (double)llrs[i]);
        printf("\n");
        free(workspace);
    }
    if (UNFOLDED_TABLE_COUNT > 1)
        REQUIRE(unfolded_find(12, 6, 16, 5)->rho && !unfolded_find(99, 9, 64, 4)->rho);
    return 0;
}

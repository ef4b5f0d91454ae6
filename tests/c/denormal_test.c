/* Sure priors with paths must not make denormal numbers, on which many CPUs are slow. */
#include <fenv.h>
#include <math.h>
#include <string.h>

#include "require.h"
#include "table.h"
#include "unfolded.h"

enum { C = 32, B = 8, U = 6, T = 2, WIDTH = 2 };

static float uniform(void) { return (float)rand() / (float)RAND_MAX * 2 - 1; }

int main(void)
{
    static float h[C * B * U * 2], r[C * T * B * 2], priors[C * T * U * WIDTH];
    static float llrs[C * T * U * WIDTH];
    unfolded_model model = UNFOLDED_MODEL(&unfolded_tables[0], 1);
    model.planes = 1;
    if (!strcmp(unfolded_instruction_set(0), "portable")) return 0; /* It rounds each product. */
    for (size_t i = 0; i < sizeof h / sizeof *h; i++) h[i] = uniform();
    for (size_t i = 0; i < sizeof r / sizeof *r; i++) r[i] = 4 * uniform();
    for (size_t i = 0; i < sizeof priors / sizeof *priors; i++) priors[i] = rand() % 2 ? 40 : -40;
    for (double n0 = 0.01; n0 < 100; n0 *= 6) {
        unfolded_batch batch = {.channels = C, .vectors = T, .antennas = B, .users = U};
        batch.h = (unfolded_samples){h, B * U, U, 1, UNFOLDED_FLOAT, 0};
        batch.r = (unfolded_samples){r, T * B, 1, B, UNFOLDED_FLOAT, 0};
        batch.n0 = &n0, batch.paths = 8, batch.priors = priors, batch.llrs = llrs;
        const size_t size = unfolded_batch_size(&model, &batch);
        void *workspace = calloc(size, 1);
        feclearexcept(FE_ALL_EXCEPT);
        REQUIRE(unfolded_detect_batch(workspace, size, &model, &batch) == UNFOLDED_OK);
        REQUIRE(!fetestexcept(FE_UNDERFLOW));
        free(workspace);
    }
    return 0;
}

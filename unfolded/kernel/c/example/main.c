/* Detects one OFDM symbol of 16-QAM, with a channel for each subcarrier, and counts the bit errors.
 *
 * With an adaptive table it works as a base station does: 16-bit samples in, symbols of unit
 * energy, and a stream of 8-bit LLRs for each user out. A PS-ADMM table runs on its own system. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef TABLE_HEADER
#define TABLE_HEADER "table.h"
#endif
#include TABLE_HEADER
#include "unfolded.h"

enum { SUBCARRIERS = 600 };
static const double FULL_SCALE = 2048, SNR_DB = 35;

/* The real or imaginary part of CN(0, 1). */
static double gaussian(void)
{
    const double radius = sqrt(-log((rand() + 1.0) / (RAND_MAX + 2.0)));
    return radius * cos(6.283185307179586 * rand() / RAND_MAX);
}

/* The level of every second bit from `bits` on, as in 3GPP TS 38.211. */
static double level(const int8_t *bits, int planes)
{
    double x = 0;
    for (int q = planes - 1; q >= 0; q--) x = (1 - 2 * bits[2 * q]) * ((1 << (planes - 1 - q)) - x);
    return x;
}

int main(void)
{
    const unfolded_table *table = &unfolded_tables[0];
    unfolded_model model = UNFOLDED_MODEL(table, 1);
    const int adaptive = model.kind == UNFOLDED_ADAPTIVE;
    const int antennas = adaptive ? 8 : table->antennas, users = adaptive ? 4 : table->users;
    if (adaptive) model.planes = 2;
    const int width = 2 * model.planes, count = SUBCARRIERS * users * width;
    const double energy = 2 * (pow(4, model.planes) - 1) / 3,
                 amplitude = adaptive ? 1 / sqrt(energy) : 1;
    const double n0 = users * energy * amplitude * amplitude / pow(10, SNR_DB / 10);
    const double r_scale = FULL_SCALE / sqrt(users * energy) / amplitude;

    /* Subcarriers lie next to each other: h[antenna][user][subcarrier], r[antenna][subcarrier]. */
    int16_t *h = malloc(sizeof *h * 2 * (size_t)(antennas * users * SUBCARRIERS));
    int16_t *r = malloc(sizeof *r * 2 * (size_t)(antennas * SUBCARRIERS));
    int8_t *bits = malloc((size_t)count),
           *codes = malloc((size_t)count); /* [user][subcarrier][bit] */
    float *llrs = malloc(sizeof *llrs * (size_t)count);
    unfolded_stream *streams = malloc(sizeof *streams * (size_t)users);
    if (!h || !r || !bits || !codes || !llrs || !streams) return 1;
    for (int i = 0; i < count; i++) bits[i] = (int8_t)(rand() > RAND_MAX / 2);
    for (int b = 0; b < antennas; b++)
        for (int f = 0; f < SUBCARRIERS; f++) {
            double real = sqrt(n0) * gaussian(), imag = sqrt(n0) * gaussian();
            for (int u = 0; u < users; u++) {
                int16_t *gain = h + 2 * ((b * users + u) * SUBCARRIERS + f);
                const int8_t *own = bits + (u * SUBCARRIERS + f) * width;
                const double x = amplitude * level(own, model.planes),
                             y = amplitude * level(own + 1, model.planes);
                gain[0] = (int16_t)(FULL_SCALE * gaussian()),
                gain[1] = (int16_t)(FULL_SCALE * gaussian());
                real += (gain[0] * x - gain[1] * y) / FULL_SCALE,
                    imag += (gain[0] * y + gain[1] * x) / FULL_SCALE;
            }
            r[2 * (b * SUBCARRIERS + f)] = (int16_t)lrint(r_scale * real);
            r[2 * (b * SUBCARRIERS + f) + 1] = (int16_t)lrint(r_scale * imag);
        }

    unfolded_batch batch = {
        .channels = SUBCARRIERS, .vectors = 1, .antennas = antennas, .users = users, .n0 = &n0};
    batch.h = (unfolded_samples){
        h, 1, users * SUBCARRIERS, SUBCARRIERS, UNFOLDED_INT16, (float)(1 / FULL_SCALE)};
    batch.r = (unfolded_samples){r, 1, SUBCARRIERS, 0, UNFOLDED_INT16, (float)(1 / r_scale)};
    for (int u = 0; u < users; u++)
        streams[u] = (unfolded_stream){codes + u * SUBCARRIERS * width, width, 0};
    if (adaptive)
        batch.unit_energy = 1, batch.paths = 8, batch.streams = streams, batch.llr_scale = -4;
    else batch.llrs = llrs;

    const size_t size = unfolded_batch_size(&model, &batch);
    void *workspace = malloc(size);
    const int status = unfolded_detect_batch(workspace, size, &model, &batch);
    int errors = 0;
    for (int i = 0; !status && i < count; i++) {
        const int user = i / (SUBCARRIERS * width), subcarrier = i / width % SUBCARRIERS;
        const int one =
            adaptive ? codes[i] < 0 : llrs[(subcarrier * users + user) * width + i % width] > 0;
        errors += one != bits[i];
    }
    printf("%s: status %d, %d errors in %d bits\n", unfolded_instruction_set(0), status, errors,
           count);
    free(h), free(r), free(bits), free(codes), free(llrs), free(streams), free(workspace);
    return status || errors;
}

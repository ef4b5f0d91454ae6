/* Detects one OFDM symbol, with a channel for each subcarrier, and counts the bit errors.
 *
 * It works as a base station does: 16-bit samples in, symbols of unit energy, and a stream of 8-bit
 * LLRs for each user out. It runs the header's first table, or the one that serves a system:
 *
 *     unfolded_example [antennas users qam layers] */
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

int main(int argument_count, char **arguments)
{
    const unfolded_table *table = &unfolded_tables[0];
    const int any_size = table->kernel_kind == UNFOLDED_ADAPTIVE;
    int antennas = any_size ? 8 : table->antennas, users = any_size ? 4 : table->users;
    int qam = any_size ? 16 : table->qam;
    if (argument_count > 1) {
        table = 0;
#ifdef UNFOLDED_HAS_SELECT
        if (argument_count == 5) {
            antennas = atoi(arguments[1]), users = atoi(arguments[2]), qam = atoi(arguments[3]);
            table = unfolded_select(antennas, users, qam, atoi(arguments[4]));
        }
#endif
        if (!table) {
            fprintf(stderr, "The header has no such table. Usage: %s antennas users qam layers\n",
                    arguments[0]);
            return 1;
        }
        if (table->users) printf("The table for %d users serves %d.\n", table->users, users);
    }
    unfolded_model model = UNFOLDED_MODEL(table, 1);
    while (model.planes > 1 && 1 << 2 * model.planes > qam) model.planes--; /* For any order */
    const int width = 2 * model.planes, count = SUBCARRIERS * users * width;
    const double amplitude = 1 / sqrt(2 * (pow(4, model.planes) - 1) / 3);
    const double n0 = users / pow(10, SNR_DB / 10), r_scale = FULL_SCALE / sqrt(users);

    /* Subcarriers lie next to each other: h[antenna][user][subcarrier], r[antenna][subcarrier]. */
    int16_t *h = malloc(sizeof *h * 2 * (size_t)(antennas * users * SUBCARRIERS));
    int16_t *r = malloc(sizeof *r * 2 * (size_t)(antennas * SUBCARRIERS));
    int8_t *bits = malloc((size_t)count),
           *codes = malloc((size_t)count); /* [user][subcarrier][bit] */
    unfolded_stream *streams = malloc(sizeof *streams * (size_t)users);
    if (!h || !r || !bits || !codes || !streams) return 1;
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
    batch.unit_energy = 1, batch.streams = streams, batch.llr_scale = -4;
    if (model.kind == UNFOLDED_ADAPTIVE) batch.paths = 8;

    const size_t size = unfolded_batch_size(&model, &batch);
    void *workspace = malloc(size);
    const int status = unfolded_detect_batch(workspace, size, &model, &batch);
    int errors = 0;
    for (int i = 0; !status && i < count; i++) errors += (codes[i] < 0) != bits[i];
    printf("%s: status %d, %d errors in %d bits\n", unfolded_instruction_set(0), status, errors,
           count);
    free(h), free(r), free(bits), free(codes), free(streams), free(workspace);
    return status || errors;
}

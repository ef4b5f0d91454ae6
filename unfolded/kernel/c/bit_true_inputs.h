/* The inputs of bit_true.h, from a workspace that unfolded_factorize has filled with an adaptive
 * model. They are rounded from single precision, so a code may differ by one from Python's. */
#ifndef UNFOLDED_BIT_TRUE_INPUTS_H
#define UNFOLDED_BIT_TRUE_INPUTS_H

#include "bit_true.h"
#include "unfolded.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The formats for a word length of 6 to 16 bits, and symbols of up to 4^planes-QAM. */
unfolded_formats unfolded_formats_of(int bits, int planes);

/* How many numbers `unfolded_bit_true_channel` needs room for. */
size_t unfolded_bit_true_room(int users, int layers);

/* Fills `channel`, and `guard` unless it is null, with pointers into `room`. A table without a
 * guard has none to give, and gets UNFOLDED_BAD_ARGUMENT if one is asked for. */
int unfolded_bit_true_channel(const void *workspace, const unfolded_formats *formats, int32_t *room,
                              unfolded_integers *channel, unfolded_guard *guard);

/* From the first column of r to z, and for the guard to MMSE's `mmse` and `centre`, which may both
 * be null. Each is [users][2]. */
int unfolded_bit_true_vector(void *workspace, const unfolded_formats *formats, unfolded_matrix r,
                             int32_t *z, int32_t *mmse, int32_t *centre);

#ifdef __cplusplus
}
#endif

#endif

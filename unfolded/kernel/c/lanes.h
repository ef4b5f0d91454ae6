/* Moves data between arrays and lanes: one row of an array in each lane. */
#ifndef UNFOLDED_LANES_H
#define UNFOLDED_LANES_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "simd.h"
#include "state.h"
#include "unfolded.h"

/* `count` floats, of which a vector has room for at most LANES. Missing ones are zero. */
INLINE vec load_some(const void *from, ptrdiff_t count)
{
    return count >= LANES ? load_unaligned(from)
           : count > 0    ? load_part(from, (int)count)
                          : splat(0);
}

/* Writes the first `count` lanes of x. */
INLINE void store_some(float *to, vec x, ptrdiff_t count)
{
    if (count >= LANES) memcpy(to, &x, sizeof x);
    else store_part(to, x, (int)count);
}

#ifdef WITH_AVX2
/* Shuffles within the halves of a vector are cheap, so only the last round crosses between them. */
INLINE void transpose(vec *square)
{
    vec pairs[LANES], fours[LANES];
    UNROLLED for (int i = 0; i < LANES; i += 2) {
        pairs[i] = _mm256_unpacklo_ps(square[i], square[i + 1]);
        pairs[i + 1] = _mm256_unpackhi_ps(square[i], square[i + 1]);
    }
    UNROLLED for (int i = 0; i < LANES; i += 2) {
        const vec *from = pairs + i / 4 * 4 + i / 2 % 2;
        fours[i] = _mm256_shuffle_ps(from[0], from[2], 0x44);
        fours[i + 1] = _mm256_shuffle_ps(from[0], from[2], 0xEE);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        square[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
        square[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
    }
}
#else
/* Each round splits the entries by one bit of their column. */
INLINE void transpose(vec *square)
{
    UNROLLED for (int round = 1; round < LANES; round *= 2) {
        vec next[LANES];
        UNROLLED for (int i = 0; i < LANES / 2; i++) {
            next[i] = evens(square[2 * i], square[2 * i + 1]);
            next[i + LANES / 2] = odds(square[2 * i], square[2 * i + 1]);
        }
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}
#endif

/* to[i] gets word i of each of `rows` rows, which are `stride` words of 32 bits apart. */
static void load_rows(vec *to, const void *from, ptrdiff_t stride, int rows, ptrdiff_t words)
{
    for (ptrdiff_t first = 0; first < words; first += LANES) {
        const char *corner = (const char *)from + 4 * first;
        vec square[LANES];
        if (rows == LANES && first + LANES <= words) {
            UNROLLED for (int i = 0; i < LANES; i++)
                square[i] = load_unaligned(corner + 4 * i * stride);
        } else {
            UNROLLED for (int i = 0; i < LANES; i++)
                square[i] = i < rows ? load_some(corner + 4 * i * stride, words - first) : splat(0);
        }
        UNROLLED for (int i = LANES; i < 2 * LANES; i++)
            prefetch(corner, 4 * i * stride); /* The next rows */
        transpose(square);
        UNROLLED for (int i = 0; i < LANES; i++)
            if (first + i < words) to[first + i] = square[i];
    }
}

/* The inverse of `load_rows`. */
static void store_rows(float *to, ptrdiff_t stride, int rows, const vec *from, ptrdiff_t words)
{
    for (ptrdiff_t first = 0; first < words; first += LANES) {
        vec square[LANES];
        UNROLLED for (int i = 0; i < LANES; i++)
            square[i] = from[first + i < words ? first + i : 0];
        UNROLLED for (int i = LANES; i < 2 * LANES; i++) prefetch(to, 4 * (i * stride + first));
        transpose(square);
        UNROLLED for (int i = 0; i < LANES; i++)
            if (i < rows) store_some(to + i * stride + first, square[i], words - first);
    }
}

/* ---- Complex samples ---- */

INLINE float scale_of(unfolded_samples x) { return x.scale != 0 ? x.scale : 1; }

/* The address of a complex sample, in any format. */
INLINE const char *sample_at(unfolded_samples x, ptrdiff_t index)
{
    return (const char *)x.data + index * (x.format == UNFOLDED_FLOAT ? 8 : 4);
}

/* The stored parts of one sample. */
INLINE void read_sample(unfolded_samples x, ptrdiff_t index, float *parts)
{
    if (x.format == UNFOLDED_FLOAT) {
        memcpy(parts, sample_at(x, index), 2 * sizeof *parts);
        return;
    }
    int16_t halves[2];
    memcpy(halves, sample_at(x, index), sizeof halves);
    for (int i = 0; i < 2; i++) {
        const uint32_t wide = (uint32_t)(uint16_t)halves[i] << 16;
        if (x.format == UNFOLDED_BF16) memcpy(parts + i, &wide, sizeof wide);
        else parts[i] = halves[i];
    }
}

/* The two parts of 16-bit samples, one in each word. */
INLINE void unpack(vec words, int format, vec *real, vec *imag)
{
    vec low = (vec)((bits)words << 16), high = (vec)((bits)words & 0xFFFF0000u);
    if (format == UNFOLDED_INT16)
        low = to_float((mask)low >> 16), high = to_float((mask)high >> 16);
    const int little = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
    *real = little ? low : high;
    *imag = little ? high : low;
}

/* Where loaded samples go: `width` of them make a column. */
typedef struct {
    float *column;
    ptrdiff_t im, ld;
    int width, place;
    float real_scale, imag_scale;
} target;

/* Writes a sample of each lane to the target, and moves that on. */
INLINE void deliver(target *to, vec real, vec imag)
{
    float *at = to->column + to->place * LANES;
    AT(at) = real * to->real_scale;
    AT(at + to->im) = imag * to->imag_scale;
    if (++to->place == to->width) {
        to->place = 0;
        to->column += to->ld;
    }
}

/* Delivers `count` samples that lie `stride` apart, from `first` on. Lane l of `lanes` takes them
 * from l * `apart` further on. */
static void load_samples(target *where, unfolded_samples x, ptrdiff_t first, ptrdiff_t stride,
                         ptrdiff_t count, ptrdiff_t apart, int lanes)
{
    const int words = x.format == UNFOLDED_FLOAT ? 2 : 1;
    target to = *where;
    vec real, imag, block[LANES];
    if (apart == 1 && lanes > 1) {
        for (ptrdiff_t i = 0; i < count; i++) {
            const char *from = sample_at(x, first + i * stride);
            const vec low = load_some(from, words * lanes);
            /* No CPU foresees so many streams, each of which the next group takes further. */
            UNROLLED for (int line = 0; line < (LANES + 7) / 8; line++)
                prefetch(from, 8 * LANES + 64 * line + 63);
            if (words == 1) unpack(low, x.format, &real, &imag);
            else {
                const vec high =
                    2 * lanes > LANES ? load_some(from + sizeof low, 2 * lanes - LANES) : splat(0);
                real = evens(low, high);
                imag = odds(low, high);
            }
            deliver(&to, real, imag);
        }
    } else if (stride == 1 && lanes > 1) {
        for (ptrdiff_t done = 0; done < count; done += LANES / words) {
            const int part = (int)(count - done < LANES / words ? count - done : LANES / words);
            load_rows(block, sample_at(x, first + done), words * apart, lanes, words * part);
            for (int i = 0; i < part; i++) {
                if (words == 1) unpack(block[i], x.format, &real, &imag);
                else real = block[2 * i], imag = block[2 * i + 1];
                deliver(&to, real, imag);
            }
        }
    } else if (lanes == 1) {
        for (ptrdiff_t i = 0; i < count; i++) {
            float parts[2];
            read_sample(x, first + i * stride, parts);
            deliver(&to, splat(parts[0]), splat(parts[1]));
        }
    } else {
        for (ptrdiff_t i = 0; i < count; i++) {
            real = imag = splat(0);
            for (int l = 0; l < lanes; l++) {
                float parts[2];
                read_sample(x, first + i * stride + l * apart, parts);
                const mask here = lane_numbers() == l;
                real = blend(here, splat(parts[0]), real),
                imag = blend(here, splat(parts[1]), imag);
            }
            deliver(&to, real, imag);
        }
    }
    *where = to;
}

/* A matrix as floats, [rows][columns][2]. */
static void stage(float *to, unfolded_samples x, ptrdiff_t first, int rows, int columns)
{
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < columns; j++, to += 2) {
            read_sample(x, first + i * x.row + j * x.column, to);
            to[0] *= scale_of(x);
            to[1] *= scale_of(x);
        }
}

/* ---- The range of a float ---- */

/* The power of two that brings each lane's largest of `count` numbers near 1, or 1 for zeros. */
static vec unit_for(const vec *x, int count)
{
    vec peak = splat(1e-37f);
    for (int i = 0; i < count; i++) peak = most(magnitude(x[i]), peak);
    const mask exponent = (mask)least(peak, splat(1e37f)) & 0x7F800000;
    return blend(peak > 1e-37f, (vec)(0x7F000000 - exponent), splat(1));
}

INLINE int valid_noise(double n0) { return n0 >= 0 && isfinite(n0); }

/* N0 for an H that was multiplied by `unit`. */
INLINE float scaled_noise(double n0, float unit)
{
    n0 = n0 * unit * unit;
    return (float)(n0 < 1e20 ? n0 : 1e20);
}

/* ---- A channel's numbers, in any form of `state` ---- */

/* Whether each lane has a channel of its own. */
INLINE int is_own(const state *s) { return s->step > 1; }

/* User u's entry of a real vector, in every lane. */
INLINE vec entry(const state *s, const float *x, int u)
{
    return is_own(s) ? AT(x + u * LANES) : splat(x[u]);
}

/* Sets user u's entry of a real vector over the users. */
INLINE void put(const state *s, float *x, int u, vec value)
{
    if (is_own(s)) AT(x + u * LANES) = value;
    else x[u] = value[0];
}

/* As `entry`, for a user that may differ between the lanes of an own state. */
INLINE vec entry_of(const state *s, const float *x, mask user)
{
    return is_own(s) ? gather(x, user * LANES + lane_numbers()) : splat(x[user[0]]);
}

/* Es, from the outermost boundary. */
INLINE vec energy_of(vec edge) { return (edge + 1) * (edge + 3) * (2.0f / 3); }

#endif

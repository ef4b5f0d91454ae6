/* The ordered search, with a vector in each lane. The reference is adaptive/search.py.
 *
 * A path holds the estimates of the users still to come. A child's key is its cost, with its
 * number in the lowest bits, so that sorting keys needs nothing but minima and maxima. */
#ifndef UNFOLDED_SEARCH_H
#define UNFOLDED_SEARCH_H

#include <math.h>

#include "algebra.h"
#include "candidates.h"
#include "group.h"
#include "lanes.h"
#include "simd.h"
#include "state.h"

/* Leaves the lesser key of each lane in a, and the greater in b. */
INLINE void order_pair(vec *a, vec *b)
{
    const vec low = least(*a, *b);
    *b = most(*a, *b);
    *a = low;
}

/* Sorts keys that rise and then fall, as in Batcher's bitonic network. */
INLINE void sort_bitonic(vec *keys, int count)
{
    const int half = count / 2;
    UNROLLED for (int gap = half; gap; gap /= 2)
        UNROLLED for (int i = 0; i < half; i++) {
            vec *pair = keys + i + (i & -gap);
            order_pair(pair, pair + gap);
        }
}

/* Sorts in place, by a network. */
INLINE void sort_eight(vec *keys)
{
    static const char pairs[19][2] = {{0, 2}, {1, 3}, {4, 6}, {5, 7}, {0, 4}, {1, 5}, {2, 6},
                                      {3, 7}, {0, 1}, {2, 3}, {4, 5}, {6, 7}, {2, 4}, {3, 5},
                                      {1, 4}, {3, 6}, {1, 2}, {3, 4}, {5, 6}};
    UNROLLED_32 for (int i = 0; i < 19; i++) order_pair(keys + pairs[i][0], keys + pairs[i][1]);
}

INLINE void sort_four(vec *keys)
{
    static const char pairs[5][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {1, 2}};
    UNROLLED for (int i = 0; i < 5; i++) order_pair(keys + pairs[i][0], keys + pairs[i][1]);
}

/* As `sort_bitonic`, for a multiple of eight that is not known when compiling. */
static void sort_long_bitonic(vec *keys, int count)
{
    for (int gap = count / 2; gap >= 8; gap /= 2)
        for (int i = 0; i < count / 2; i++)
            order_pair(keys + i + (i & -gap), keys + i + (i & -gap) + gap);
    for (int first = 0; first < count; first += 8) sort_bitonic(keys + first, 8);
}

/* Sorts 8, 16, 32 or 64 keys in place. */
static void sort_keys(vec *keys, int count)
{
    for (int first = 0; first < count; first += 8) sort_eight(keys + first);
    for (int run = 8; run < count; run *= 2)
        for (vec *pair = keys; pair < keys + count; pair += 2 * run) {
            for (int i = 0; i < run; i++) order_pair(pair + i, pair + 2 * run - 1 - i);
            sort_long_bitonic(pair, run);
            sort_long_bitonic(pair + run, run);
        }
}

/* What all paths share in one step. A part's children are `width` levels from `lowest_child` on. */
typedef struct {
    vec sharpness, flat, peak, expansion, highest;
    mask user;
} search_step;

/* From the channel's `order` and `sharpness`, for the user who is decided at this `rank`. */
static search_step step_of(const state *s, int rank, int width)
{
    search_step step = {.user = to_whole(entry(s, s->c.order, rank))};
    const mask active = entry_of(s, s->c.weights, step.user) > 0;
    step.sharpness = entry(s, s->c.sharpness, rank);
    step.flat = entry_of(s, s->c.flat, step.user);
    step.peak = blend(active, entry_of(s, s->c.edge, step.user) + 1, splat(0));
    step.expansion = 0.5f / most(1 - step.flat / step.sharpness, splat(1e-6f));
    step.highest = most(step.peak - 2 * (float)(width - 1), -step.peak);
    return step;
}

/* The first of the `width` levels nearest to the unbiased estimate. */
INLINE vec lowest_child(const search_step *step, vec estimate, int width)
{
    const vec half =
        clip(add_product(splat((float)(1 - width) / 2), estimate, step->expansion), splat(64));
    return least(most(add_product(splat(1), splat(2), round_down(half)), -step->peak),
                 step->highest);
}

/* What each child of one part costs, raised by flat * peak^2 so that none is negative. */
INLINE void price_children(const search_step *step, vec estimate, vec base, vec *costs, int width)
{
    vec x = lowest_child(step, estimate, width);
    base = add_product(base, step->flat * step->peak, step->peak);
    UNROLLED for (int n = 0; n < width; n++, x += 2) {
        const vec gap = x - estimate;
        const vec cost =
            sub_product(add_product(base, step->sharpness * gap, gap), step->flat * x, x);
        costs[n] = n ? blend(x > step->peak, splat(MOST_COST), least(cost, splat(MOST_COST)))
                     : least(cost, splat(MOST_COST));
    }
}

/* A cost whose lowest bits hold a `number` below `count`. */
INLINE vec key_of(vec cost, int number, int count) { return (vec)(((mask)cost & -count) | number); }

/* `best` keeps the least 4 or 8 of its own keys, unless it is `empty`, and of as many new ones. */
INLINE void admit(vec *best, vec *keys, int slots, int empty)
{
    if (slots == FEW_PATHS) sort_eight(keys);
    else sort_four(keys);
    UNROLLED for (int i = 0; i < slots; i++)
        best[i] = empty ? keys[i] : least(best[i], keys[slots - 1 - i]);
    if (!empty) sort_bitonic(best, slots);
}

/* The 4 or 8 least keys among the 4 children of as many paths, in order. Key 4 k + n is child n of
 * path k. Only the first so many paths are `alive`. */
INLINE void keep_few(const search_step *step, const vec *estimates, const vec *costs, int alive,
                     int slots, vec *best)
{
    const int together = slots / 4;
    UNROLLED for (int round = 0; round < 4; round++) {
        vec keys[FEW_PATHS], real[2], imag[2];
        if (together * round >= alive) break;
        UNROLLED for (int i = 0; i < together; i++) {
            const int k = together * round + i;
            price_children(step, estimates[k], costs[k], real, 2);
            price_children(step, estimates[slots + k], splat(0), imag, 2);
            UNROLLED for (int n = 0; n < 4; n++)
                keys[4 * i + n] = key_of(real[n / 2] + imag[n % 2], 4 * k + n, 32);
        }
        admit(best, keys, slots, !round);
    }
}

/* As `keep_few`, for the 16 children of the root. */
INLINE void keep_first(const search_step *step, const vec *estimates, int slots, vec *best)
{
    vec keys[FEW_PATHS], real[4], imag[4];
    price_children(step, estimates[0], splat(1), real, 4);
    price_children(step, estimates[slots], splat(0), imag, 4);
    UNROLLED for (int first = 0; first < 16; first += slots) {
        UNROLLED for (int n = first; n < first + slots; n++)
            keys[n - first] = key_of(real[n / 4] + imag[n % 4], n, 32);
        admit(best, keys, slots, !first);
    }
}

/* As `keep_few`, for 16 children of each of `slots` paths. The paths are in order of cost, so that
 * the children of the later ones can often be passed over. */
static void keep_many(const search_step *step, const vec *estimates, const vec *costs, int slots,
                      vec *best, vec *keys)
{
    for (int first = 0; first < slots; first += slots / 16) {
        vec cheapest = splat(INFINITY), real[4], imag[4];
        for (int k = first; k < first + slots / 16; k++) {
            price_children(step, estimates[k], costs[k], real, 4);
            price_children(step, estimates[slots + k], splat(0), imag, 4);
            UNROLLED for (int n = 0; n < 16; n++) {
                const vec key = key_of(real[n / 4] + imag[n % 4], 16 * k + n, 1024);
                cheapest = least((first ? keys : best)[16 * (k - first) + n] = key, cheapest);
            }
        }
        if (!first) sort_keys(best, slots);
        if (!first || !any(cheapest < best[slots - 1])) continue;
        sort_keys(keys, slots);
        for (int i = 0; i < slots; i++) best[i] = least(best[i], keys[slots - 1 - i]);
        sort_long_bitonic(best, slots);
    }
}

/* The bits of a parent's number, each as a mask. */
typedef struct {
    mask places, odd, second, fourth;
} parentage;

INLINE parentage parentage_of(mask parent)
{
    return (parentage){parent * LANES + lane_numbers(), (mask)((bits)parent << 31) >> 31,
                       (mask)((bits)parent << 30) >> 31, (mask)((bits)parent << 29) >> 31};
}

/* The parent's entry of a row that has one for each path. There are 1, 4 or 8 `choices` of parent,
 * or 0 for more. */
INLINE vec inherit(const vec *row, const parentage *p, int choices)
{
    if (!choices) return gather((const float *)row, p->places);
    if (choices == 1) return row[0];
    const vec low = blend(p->second, blend(p->odd, row[3], row[2]), blend(p->odd, row[1], row[0]));
    if (choices == FEWEST_SLOTS) return low;
    const vec high = blend(p->second, blend(p->odd, row[7], row[6]), blend(p->odd, row[5], row[4]));
    return blend(p->fourth, high, low);
}

/* What a step of the search knows when compiling. */
typedef struct {
    int slots, choices; /* The paths, and as for `inherit` */
    int width;          /* 2 or 4 levels of each part are children. */
} step_shape;

/* Makes `count` paths from `first` on out of their keys. `history` gets each one's parent, and its
 * two levels plus 64, in three bytes. */
INLINE void descend(const state *s, const search_step *step, int rank, const vec *from, vec *to,
                    const vec *keys, int first, int count, step_shape shape)
{
    const int slots = shape.slots, choices = shape.choices, width = shape.width, shift = width / 2;
    parentage parents[4];
    vec errors[4][2];
    UNROLLED for (int n = 0; n < count; n++) {
        const mask key = (mask)keys[first + n], parent = key >> 2 * shift & (slots - 1);
        mask record = choices == 1 ? (mask){0} : parent;
        parents[n] = parentage_of(parent);
        UNROLLED for (int part = 0; part < 2; part++) {
            const vec estimate = inherit(from + (2 * rank + part) * slots, parents + n, choices);
            const vec child = to_float(key >> (part ? 0 : shift) & (width - 1));
            const vec x = add_product(lowest_child(step, estimate, width), splat(2), child);
            errors[n][part] = x - estimate;
            record |= to_whole(x + 64) << 8 * (1 + part);
        }
        ROOM(history)[rank * slots + first + n] = (vec)record;
    }
    const float *response = COLUMN(s->c.response, rank);
    for (int j = rank + 1; j < s->users; j++) {
        const vec a = entry(s, response, j), b = entry(s, response + s->im, j);
        UNROLLED for (int part = 0; part < 2; part++) {
            vec found[4];
            UNROLLED for (int n = 0; n < count; n++)
                found[n] = inherit(from + (2 * j + part) * slots, parents + n, choices);
            UNROLLED for (int n = 0; n < count; n++) {
                const vec sum = add_product(found[n], a, errors[n][part]);
                to[(2 * j + part) * slots + first + n] =
                    part ? add_product(sum, b, errors[n][0]) : sub_product(sum, b, errors[n][1]);
            }
        }
    }
}

/* Follows each path back, and enters its levels in the list. */
INLINE void enter_paths(const state *s, const vec *costs, int slots, int planes, int choices)
{
    mask trail[MAX_PATHS];
    for (int k = 0; k < s->paths; k++) trail[k] = (mask){0} + k;
    for (int rank = s->users - 1; rank >= 0; rank--) {
        const mask user = to_whole(entry(s, s->c.order, rank));
        const vec edge = entry_of(s, s->c.edge, user);
        vec minima[2][2 * MAX_PLANES];
        UNROLLED for (int i = 0; i < 2 * planes; i++) minima[0][i] = minima[1][i] = splat(INFINITY);
        for (int k = 0; k < s->paths; k++) {
            const parentage own = parentage_of(trail[k]);
            const mask record = (mask)inherit(ROOM(history) + rank * slots, &own, choices);
            trail[k] = record & 255;
            enter_part(minima[0], to_float(record >> 8 & 255) - 64, edge, costs[k], planes);
            enter_part(minima[1], to_float(record >> 16) - 64, edge, costs[k], planes);
        }
        for (int u = is_own(s) ? 0 : user[0]; u < (is_own(s) ? s->users : user[0] + 1); u++)
            UNROLLED for (int part = 0; part < 2; part++)
                UNROLLED for (int i = 0; i < 2 * planes; i++) {
                    vec *to = minima_of(s, 2 * u + part) + i;
                    if (i < 2 * s->model.planes)
                        *to = blend(user == u, least(minima[part][i], *to), *to);
                }
    }
}

/* One step with 4 or 8 `slots`, which leaves the keys of the new paths in `keys`. The first step has
 * one choice of parent, and a `width` of 2 or 4. */
INLINE void step_with_few(const state *s, const search_step *step, int rank, const vec *from,
                          vec *to, const vec *costs, vec *keys, step_shape shape)
{
    const int slots = shape.slots, together = LANES > 8 ? 4 : 1;
    const int alive = !rank ? 1 : rank == 1 && !s->wide_start ? 4 : slots;
    vec best[FEW_PATHS];
    if (shape.width == 4) keep_first(step, from, slots, best);
    else keep_few(step, from + 2 * rank * slots, costs, alive, slots, best);
    UNROLLED for (int k = 0; k < slots; k++) keys[k] = best[k];
    for (int k = 0; k < slots; k += together)
        descend(s, step, rank, from, to, keys, k, together, shape);
}

/* The search on so many `slots`, of which there are `few` if that number is known when compiling.
 * Costs are kept as 1 plus their excess over the best. Returns what is to be added to them. */
INLINE vec search_with(const state *s, vec *costs, int slots, int few)
{
    vec *from = ROOM(paths), *to = from + 2 * s->users * slots, *keys = ROOM(keys), *spare;
    vec offset = splat(-1);
    for (int k = 0; k < slots; k++) costs[k] = splat(k ? MOST_COST : 1);
    for (int i = 0; i < 2 * s->users; i++) {
        const mask part = 2 * to_whole(entry(s, s->c.order, i / 2)) + i % 2;
        const vec centre = is_own(s) ? gather(s->room.centre, part * LANES + lane_numbers())
                                     : ROOM(centre)[part[0]];
        for (int k = 0; k < (few ? 2 : slots); k++) from[i * slots + k] = centre;
    }
    for (int rank = 0; rank < s->users; rank++, spare = from, from = to, to = spare) {
        const int wide = !few || (!rank && s->wide_start);
        const search_step step = step_of(s, rank, wide ? 4 : 2);
        if (!few) {
            keep_many(&step, from + 2 * rank * slots, costs, slots, keys, keys + slots);
            for (int k = 0; k < slots; k += 2)
                descend(s, &step, rank, from, to, keys, k, 2, (step_shape){slots, 0, 4});
        } else if (rank) {
            step_with_few(s, &step, rank, from, to, costs, keys, (step_shape){slots, slots, 2});
        } else if (wide) {
            step_with_few(s, &step, 0, from, to, costs, keys, (step_shape){slots, 1, 4});
        } else {
            step_with_few(s, &step, 0, from, to, costs, keys, (step_shape){slots, 1, 2});
        }
        const int numbers = few ? 32 : 1024;
        const vec floor = key_of(keys[0], 0, numbers) - 1;
        offset += floor - 2 * step.flat * step.peak * step.peak;
        for (int k = 0; k < s->paths; k++)
            costs[k] = most(key_of(keys[k], 0, numbers) - floor, splat(1));
    }
    return offset;
}

/* Enters the paths in the list. Returns the cost of the first, and how much `deeper` the last lies.
 */
INLINE vec list_paths(const state *s, vec *deeper, int slots, int few)
{
    vec costs[MAX_PATHS];
    const vec offset = search_with(s, costs, slots, few);
    *deeper = costs[s->paths - 1] - 1;
    for (int k = 0; k < s->paths; k++) costs[k] += offset;
    if (few && s->model.planes <= 2) enter_paths(s, costs, slots, 2, slots);
    else enter_paths(s, costs, slots, MAX_PLANES, few ? slots : 0);
    return costs[0];
}

/* `list_paths` on the fewest slots that hold the paths. Reads `centre`, lowers the `minima`, and
 * overwrites `paths`, `keys` and `history`. */
static vec run_search(const state *s, vec *deeper)
{
    if (s->paths <= FEWEST_SLOTS) return list_paths(s, deeper, FEWEST_SLOTS, 1);
    if (s->paths <= FEW_PATHS) return list_paths(s, deeper, FEW_PATHS, 1);
    return list_paths(s, deeper, s->paths <= 16 ? 16 : s->paths <= 32 ? 32 : 64, 0);
}

#endif

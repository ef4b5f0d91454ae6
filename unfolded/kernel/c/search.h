/* The ordered search, with a vector in each lane. The reference is models/adaptive/search.py.
 *
 * A path holds the estimates of the users still to come. A child's key is its cost, with its
 * number in the lowest bits, so that sorting keys needs nothing but minima and maxima. */

INLINE void order_pair(vec *a, vec *b)
{
    const vec low = least(*a, *b);
    *b = most(*a, *b), *a = low;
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

INLINE void sort_eight(vec *keys)
{
    static const char pairs[19][2] = {{0, 2}, {1, 3}, {4, 6}, {5, 7}, {0, 4}, {1, 5}, {2, 6},
                                      {3, 7}, {0, 1}, {2, 3}, {4, 5}, {6, 7}, {2, 4}, {3, 5},
                                      {1, 4}, {3, 6}, {1, 2}, {3, 4}, {5, 6}};
    UNROLLED_32 for (int i = 0; i < 19; i++) order_pair(keys + pairs[i][0], keys + pairs[i][1]);
}

/* As `sort_bitonic`, for a multiple of eight that is not known when compiling. */
static void sort_long_bitonic(vec *keys, int count)
{
    for (int gap = count / 2; gap >= 8; gap /= 2)
        for (int i = 0; i < count / 2; i++)
            order_pair(keys + i + (i & -gap), keys + i + (i & -gap) + gap);
    for (int first = 0; first < count; first += 8) sort_bitonic(keys + first, 8);
}

static void sort_keys(vec *keys, int count)
{
    for (int first = 0; first < count; first += 8) sort_eight(keys + first);
    for (int run = 8; run < count; run *= 2)
        for (vec *pair = keys; pair < keys + count; pair += 2 * run) {
            for (int i = 0; i < run; i++) order_pair(pair + i, pair + 2 * run - 1 - i);
            sort_long_bitonic(pair, run), sort_long_bitonic(pair + run, run);
        }
}

/* What all paths share in one step. A part's children are `width` levels from `lowest_child` on. */
typedef struct {
    vec sharpness, flat, peak, expansion, highest;
    mask user;
} search_step;

static search_step step_of(const state *s, int rank, int width)
{
    search_step step = {.user = to_whole(entry(s, s->c.order, rank))};
    const mask active = entry_of(s, s->c.weights, step.user) > 0;
    step.sharpness = entry(s, s->c.sharpness, rank), step.flat = entry_of(s, s->c.flat, step.user);
    step.peak = blend(active, entry_of(s, s->c.edge, step.user) + 1, splat(0));
    step.expansion = 0.5f / most(1 - step.flat / step.sharpness, splat(1e-6f));
    step.highest = most(step.peak - 2 * (float)(width - 1), -step.peak);
    return step;
}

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

INLINE vec key_of(vec cost, int number, int count) { return (vec)(((mask)cost & -count) | number); }

/* The 8 least keys among the 4 children of 8 paths, in order. Key 4 k + n is child n of path k. */
INLINE void keep_few(const search_step *step, const vec *estimates, const vec *costs, int alive,
                     vec *best)
{
    UNROLLED for (int pair = 0; pair < 4; pair++) {
        vec keys[8], real[2], imag[2];
        if (2 * pair >= alive) break;
        UNROLLED for (int k = 2 * pair; k < 2 * pair + 2; k++) {
            price_children(step, estimates[k], costs[k], real, 2);
            price_children(step, estimates[FEW_PATHS + k], splat(0), imag, 2);
            UNROLLED for (int n = 0; n < 4; n++)
                keys[k % 2 * 4 + n] = key_of(real[n / 2] + imag[n % 2], 4 * k + n, 32);
        }
        sort_eight(keys);
        UNROLLED for (int i = 0; i < 8; i++) best[i] = pair ? least(best[i], keys[7 - i]) : keys[i];
        if (pair) sort_bitonic(best, 8);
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

/* The parent's entry of a row that has one for each path. */
INLINE vec inherit(const vec *row, const parentage *p, int few)
{
    if (!few) return gather((const float *)row, p->places);
    const vec low = blend(p->second, blend(p->odd, row[3], row[2]), blend(p->odd, row[1], row[0]));
    const vec high = blend(p->second, blend(p->odd, row[7], row[6]), blend(p->odd, row[5], row[4]));
    return blend(p->fourth, high, low);
}

/* Makes `count` paths from `first` on out of their keys. `history` gets each one's parent, and its
 * two levels plus 64, in three bytes. */
INLINE void descend(const state *s, const search_step *step, int rank, const vec *from, vec *to,
                    const vec *keys, int first, int count, int slots, int few)
{
    const int shift = few ? 1 : 2, width = 1 << shift;
    parentage parents[4];
    vec errors[4][2];
    UNROLLED for (int n = 0; n < count; n++) {
        const mask key = (mask)keys[first + n], parent = key >> 2 * shift & (slots - 1);
        mask record = parent;
        parents[n] = parentage_of(parent);
        UNROLLED for (int part = 0; part < 2; part++) {
            const vec estimate = inherit(from + (2 * rank + part) * slots, parents + n, few);
            const vec child = to_float(key >> (part ? 0 : shift) & (width - 1));
            const vec x = add_product(lowest_child(step, estimate, width), splat(2), child);
            errors[n][part] = x - estimate, record |= to_whole(x + 64) << 8 * (1 + part);
        }
        ROOM(history)[rank * slots + first + n] = (vec)record;
    }
    const float *response = COLUMN(s->c.response, rank);
    for (int j = rank + 1; j < s->users; j++) {
        const vec a = entry(s, response, j), b = entry(s, response + s->im, j);
        UNROLLED for (int part = 0; part < 2; part++) {
            vec found[4];
            UNROLLED for (int n = 0; n < count; n++)
                found[n] = inherit(from + (2 * j + part) * slots, parents + n, few);
            UNROLLED for (int n = 0; n < count; n++) {
                const vec sum = add_product(found[n], a, errors[n][part]);
                to[(2 * j + part) * slots + first + n] =
                    part ? add_product(sum, b, errors[n][0]) : sub_product(sum, b, errors[n][1]);
            }
        }
    }
}

/* Follows each path back, and enters its levels in the list. */
INLINE void enter_paths(const state *s, const vec *costs, int slots, int planes, int few)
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
            const mask record = (mask)inherit(ROOM(history) + rank * slots, &own, few);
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

/* Enters the paths in the list. Returns the cost of the first, and how much `deeper` the last lies.
 */
static vec run_search(const state *s, vec *deeper)
{
    const int few = s->paths <= FEW_PATHS, together = LANES > 8 ? 4 : 1;
    const int slots = few ? FEW_PATHS : s->paths <= 16 ? 16 : s->paths <= 32 ? 32 : 64;
    vec *from = ROOM(paths), *to = from + 2 * s->users * slots, *keys = ROOM(keys), *spare;
    /* Costs are kept as 1 plus their excess over the best, whose own is `offset` + 1. */
    vec costs[MAX_PATHS], offset = splat(-1);
    for (int k = 0; k < slots; k++) costs[k] = splat(k ? MOST_COST : 1);
    for (int i = 0; i < 2 * s->users; i++) {
        const mask part = 2 * to_whole(entry(s, s->c.order, i / 2)) + i % 2;
        const vec centre = is_own(s) ? gather(s->room.centre, part * LANES + lane_numbers())
                                     : ROOM(centre)[part[0]];
        for (int k = 0; k < slots; k++) from[i * slots + k] = centre;
    }
    for (int rank = 0; rank < s->users; rank++, spare = from, from = to, to = spare) {
        const search_step step = step_of(s, rank, few ? 2 : 4);
        if (few) {
            vec best[FEW_PATHS];
            keep_few(&step, from + 2 * rank * FEW_PATHS, costs, rank > 1 ? 8 : rank ? 4 : 1, best);
            UNROLLED for (int k = 0; k < FEW_PATHS; k++) keys[k] = best[k];
            for (int k = 0; k < FEW_PATHS; k += together)
                descend(s, &step, rank, from, to, keys, k, together, FEW_PATHS, 1);
        } else {
            keep_many(&step, from + 2 * rank * slots, costs, slots, keys, keys + slots);
            for (int k = 0; k < slots; k += 2)
                descend(s, &step, rank, from, to, keys, k, 2, slots, 0);
        }
        const int numbers = few ? 32 : 1024;
        const vec floor = key_of(keys[0], 0, numbers) - 1;
        offset += floor - 2 * step.flat * step.peak * step.peak;
        for (int k = 0; k < s->paths; k++)
            costs[k] = most(key_of(keys[k], 0, numbers) - floor, splat(1));
    }
    *deeper = costs[s->paths - 1] - 1;
    for (int k = 0; k < s->paths; k++) costs[k] += offset;
    if (few && s->model.planes <= 2) enter_paths(s, costs, FEW_PATHS, 2, 1);
    else if (few) enter_paths(s, costs, FEW_PATHS, MAX_PLANES, 1);
    else enter_paths(s, costs, slots, MAX_PLANES, 0);
    return costs[0];
}

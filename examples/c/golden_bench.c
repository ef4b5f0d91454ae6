/* A test bench for PS-ADMM's golden vectors, with the bit-true model in plain C99.
 * unfolded/models/ps_admm/fixed_point/README.md specifies the arithmetic and the files.
 *
 *   unfolded-export table=table.json golden=100 word_length=14 output=golden
 *   gcc -std=c99 golden_bench.c -o golden_bench && ./golden_bench golden
 *
 * It computes every result from the inputs alone, and stops at the first word that differs.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_PARTS = 2 * 1024, MAX_PLANES = 4 };

/* ---- The files ---- */

typedef struct {
    const char *name;
    int32_t *words;
    long count, next;
    int bits;
} hex_file;

typedef struct {
    hex_file codes, shifts;
} factor;

static const char *folder;
static long matched_words;

static void fail(const char *problem, const char *name)
{
    fprintf(stderr, "%s/%s.hex %s\n", folder, name, problem);
    exit(1);
}

static hex_file load(const char *name)
{
    char path[4096], line[256];
    snprintf(path, sizeof path, "%s/%s.hex", folder, name);
    FILE *stream = fopen(path, "r");
    hex_file file = {name, 0, 0, 0, 0};
    const char *colon = stream && fgets(line, sizeof line, stream) ? strchr(line, ':') : 0;
    if (!colon || (file.bits = atoi(colon + 1)) < 1 || file.bits > 31)
        fail("cannot be read. Give the folder that unfolded-export golden=N wrote.", name);
    for (long room = 0; fgets(line, sizeof line, stream);) {
        if (file.count == room) file.words = realloc(file.words, 4 * (size_t)(room = 2 * room + 64));
        if (!file.words) fail("does not fit the memory. Export fewer vectors.", name);
        const int64_t word = strtol(line, 0, 16), sign = (int64_t)1 << (file.bits - 1);
        file.words[file.count++] = (int32_t)((word ^ sign) - sign);
    }
    fclose(stream);
    return file;
}

#define LOAD_FACTOR(name) {load(name), load(name "_shift")}

/* `count` words from number `first` on. */
static const int32_t *words(const hex_file *file, long first, long count)
{
    if (first < 0 || first + count > file->count) fail("is too short. Export it again.", file->name);
    return file->words + first;
}

/* Compares results with the next words of a file. */
static void expect(hex_file *file, const int64_t *found, int count)
{
    const int32_t *wanted = words(file, file->next, count);
    for (int i = 0; i < count; i++, file->next++, matched_words++)
        if (found[i] != wanted[i]) {
            printf("%s.hex has %ld in line %ld, but the model gives %lld\n", file->name,
                   (long)wanted[i], file->next + 2, (long long)found[i]);
            exit(1);
        }
}

/* ---- The arithmetic ---- */

static int64_t power(int n) { return (int64_t)1 << n; }

static int64_t rounded(int64_t x, int n) { return n > 0 ? (x + power(n - 1)) >> n : x * power(-n); }

static int64_t clip(int64_t x, int64_t limit) { return x > limit ? limit : x < -limit ? -limit : x; }

static int64_t sat(int64_t x, int bits) { return clip(x, power(bits - 1) - 1); }

/* Scalar number `n` of a factor, times x. */
static int64_t times(const factor *a, long n, int64_t x)
{
    return rounded(*words(&a->codes, n, 1) * x, *words(&a->shifts, n, 1));
}

/* Part i of matrix number `n` of a factor, times x. Part i belongs to user i / 2. */
static int64_t row_times(const factor *a, long n, const int64_t *x, int i, int users)
{
    const int32_t *row = words(&a->codes, 2 * users * (n * users + i / 2), 2 * users);
    int64_t sum = 0;
    for (int v = 0; v < 2 * users; v += 2)
        sum += i % 2 ? row[v] * x[v + 1] + row[v + 1] * x[v] : row[v] * x[v] - row[v + 1] * x[v + 1];
    return rounded(sum, *words(&a->shifts, n * users + i / 2, 1));
}

static int64_t add_logs(int64_t x, int64_t y)
{
    const int64_t bonus = 177 - llabs(x - y) / 4;
    return (x > y ? x : y) + (bonus > 0 ? bonus : 0);
}

/* The LLR of bit j of one part t. */
static int64_t llr_of(int64_t t, int64_t precision, int j, int W, int Q)
{
    const int f = W - Q - 2;
    int64_t total[2] = {0, 0};
    int begun[2] = {0, 0};
    for (int a = 1 - (1 << Q); a < 1 << Q; a += 2) {
        int m = a;
        for (int i = 1; i <= j; i++) m = (1 << (Q - i)) - abs(m);
        const int64_t likelihood = rounded(precision * a * (2 * t - a * power(f)), f + W - 8);
        total[m < 0] = begun[m < 0] ? add_logs(total[m < 0], likelihood) : likelihood;
        begun[m < 0] = 1;
    }
    return sat(rounded(total[1] - total[0], 6), 8);
}

/* ---- The model ---- */

typedef struct {
    int W, Q, U, L, N; /* N counts the couplings. */
    hex_file matched, coupling_index, least_variance;
    factor filter, coupling, reach, gain, step, dual_filter, offset_filter;
    factor symbol_weight, estimate_weight, dual_weight, correction_weight;
    hex_file target, s, correction, x0, dual, prior, t, precision, llr;
} golden;

typedef struct {
    int64_t x0[MAX_PARTS], dual[MAX_PARTS], s[MAX_PARTS], plane[MAX_PLANES][MAX_PARTS];
} state;

/* Layer k + 1 of vector v. */
static void layer(golden *g, long v, int k, state *x)
{
    const int W = g->W, Q = g->Q, parts = 2 * g->U, f = W - Q - 2;
    const long n = v * g->L + k;
    int64_t target[MAX_PARTS], operand[MAX_PARTS], correction[MAX_PARTS];
    for (int i = 0; i < parts; i++) {
        target[i] = sat(x->x0[i] + times(&g->reach, n, x->dual[i]), W);
        for (int q = 0; q < Q; q++) {
            const int64_t others = x->s[i] - x->plane[q][i];
            x->plane[q][i] = clip(times(&g->gain, n * Q + q, target[i] - others), power(f + q));
            x->s[i] = others + x->plane[q][i];
        }
        operand[i] = k ? sat(x->x0[i] - x->s[i], W) : *words(&g->matched, v * parts + i, 1);
    }
    const long matrix = k ? v * g->N + g->coupling_index.words[k - 1] : v;
    for (int i = 0; i < parts; i++) {
        correction[i] = sat(row_times(k ? &g->coupling : &g->filter, matrix, operand, i, g->U), W + 8);
        x->x0[i] = sat(x->s[i] + rounded(correction[i], 8), W);
        x->dual[i] = sat(x->dual[i] + times(&g->step, n, correction[i]), W + 8);
    }
    expect(&g->target, target, parts);
    expect(&g->s, x->s, parts);
    expect(&g->correction, correction, parts);
    expect(&g->x0, x->x0, parts);
    expect(&g->dual, x->dual, parts);
}

static void demap(golden *g, long v, const state *x)
{
    const int W = g->W, Q = g->Q, U = g->U;
    int64_t prior[MAX_PARTS], offset[MAX_PARTS], t[MAX_PARTS], squares = 0;
    for (int i = 0; i < 2 * U; i++) {
        prior[i] = sat(times(&g->symbol_weight, v, x->s[i]) + times(&g->estimate_weight, v, x->x0[i]) +
                           times(&g->dual_weight, v, x->dual[i]), W + 4);
        offset[i] = sat(x->x0[i] - prior[i], W + 4);
    }
    for (int i = 0; i < 2 * U; i++) {
        const int64_t d = sat(row_times(&g->dual_filter, v, x->dual, i, U) +
                                  row_times(&g->offset_filter, v, offset, i, U), W + 4);
        t[i] = sat(prior[i] + d, W);
        squares += d * d;
    }
    expect(&g->prior, prior, 2 * U);
    expect(&g->t, t, 2 * U);
    const int64_t added = times(&g->correction_weight, v, sat(rounded(squares, W - Q - 2), W + 12));
    for (int u = 0; u < U; u++) {
        const int64_t variance = sat(*words(&g->least_variance, v * U + u, 1) + added, W + 8);
        const int64_t precision = sat(power(2 * W - 2) / (variance > 1 ? variance : 1), W + 8);
        int64_t llr[2 * MAX_PLANES];
        for (int i = 0; i < 2 * Q; i++) llr[i] = llr_of(t[2 * u + i % 2], precision, i / 2, W, Q);
        expect(&g->precision, &precision, 1);
        expect(&g->llr, llr, 2 * Q);
    }
}

int main(int count, char **arguments)
{
    static golden g;
    static state x;
    folder = count > 1 ? arguments[1] : "golden";
    g = (golden){0, 0, 0, 0, 0, load("matched"), load("coupling_index"), load("least_variance"),
                 LOAD_FACTOR("filter"), LOAD_FACTOR("coupling"), LOAD_FACTOR("reach"),
                 LOAD_FACTOR("gain"), LOAD_FACTOR("step"), LOAD_FACTOR("dual_filter"),
                 LOAD_FACTOR("offset_filter"), LOAD_FACTOR("symbol_weight"),
                 LOAD_FACTOR("estimate_weight"), LOAD_FACTOR("dual_weight"),
                 LOAD_FACTOR("correction_weight"), load("target"), load("s"), load("correction"),
                 load("x0"), load("dual"), load("prior"), load("t"), load("precision"), load("llr")};

    /* The sizes follow from the lengths of the files. */
    const long vectors = g.symbol_weight.codes.count;
    if (!vectors) fail("is empty. Export it again.", "symbol_weight");
    g.W = g.x0.bits;
    g.U = (int)(g.precision.count / vectors);
    g.L = (int)g.coupling_index.count + 1;
    g.Q = (int)(g.gain.codes.count / vectors / g.L);
    for (int k = 1; k < g.L; k++)
        if (g.coupling_index.words[k - 1] >= g.N) g.N = g.coupling_index.words[k - 1] + 1;
    if (g.U < 1 || 2 * g.U > MAX_PARTS || g.Q < 1 || g.Q > MAX_PLANES)
        fail("does not fit the other files. Export them again.", "precision");

    for (long v = 0; v < vectors; v++) {
        memset(&x, 0, sizeof x);
        for (int k = 0; k < g.L; k++) layer(&g, v, k, &x);
        demap(&g, v, &x);
    }
    printf("All %ld words of %ld vectors match.\n", matched_words, vectors);
    return 0;
}

/* Shares a batch among Python's threads. The structure has a twin in native.py. */
#include "c/state.h"

typedef struct {
    unfolded_model model;
    unfolded_batch batch; /* With the channels along the last axis */
    int axes, threads;
    const int64_t *shape, *h_strides, *r_strides; /* Of the other axes */
    int64_t rows, run,
        span; /* A task is `run` channels of a row, or `span` vectors of a channel. */
    int64_t values_stride;
    const float *eigenvalues, *eigenvectors;
    char *workspaces;
    int64_t workspace_size;
    int64_t next_task, next_workspace, status; /* Shared by the threads */
} job;

#define CLAIM(counter) __atomic_fetch_add(&(counter), 1, __ATOMIC_RELAXED)

static int run_task(const job *j, void *workspace, int64_t row, int64_t column, int64_t first)
{
    unfolded_batch b = j->batch, whole = j->batch;
    whole.channels *= (size_t)j->rows; /* Every task takes the path that suits the whole job. */
    state *s = unfolded_prepare(workspace, &j->model, &whole, j->values_stride || j->eigenvalues);
    if (!s) return UNFOLDED_BAD_ARGUMENT;
    const int64_t number = row * (int64_t)b.channels + column, users = b.users;
    const int64_t vector = number * (int64_t)b.vectors + first, bits = 2 * j->model.planes * users;
    int64_t h = column * b.h.channel, r = column * b.r.channel + first * b.r.column;
    for (int axis = j->axes - 1; axis >= 0; row /= j->shape[axis--]) {
        h += row % j->shape[axis] * j->h_strides[axis];
        r += row % j->shape[axis] * j->r_strides[axis];
    }
    b.h.data = (const float *)b.h.data + 2 * h;
    b.r.data = (const float *)b.r.data + 2 * r;
    b.channels =
        (size_t)((int64_t)b.channels - column < j->run ? (int64_t)b.channels - column : j->run);
    b.vectors =
        (size_t)((int64_t)b.vectors - first < j->span ? (int64_t)b.vectors - first : j->span);
    b.n0 += number * b.n0_stride;
    if (b.planes) b.planes += number * b.planes_stride;
    if (b.priors) b.priors += vector * bits;
    if (b.llrs) b.llrs += vector * bits;
    if (b.estimates) b.estimates += 2 * vector * users;
    s->values_stride = j->values_stride;
    s->values += vector * j->values_stride;
    if (j->eigenvalues) {
        s->eigenvalues = j->eigenvalues + number * users;
        s->eigenvectors = j->eigenvectors + 2 * number * users * users;
    }
    return s->form->detect_batch(s, &b);
}

/* Takes tasks until none is left. `j->threads` threads may call this at once. */
void unfolded_work(job *j)
{
    void *workspace = j->workspaces + CLAIM(j->next_workspace) * j->workspace_size;
    const int64_t parts = ((int64_t)j->batch.vectors + j->span - 1) / j->span;
    const int64_t runs = ((int64_t)j->batch.channels + j->run - 1) / j->run;
    for (int64_t task; (task = CLAIM(j->next_task)) < j->rows * runs * parts;) {
        const int64_t place = task / parts;
        const int status =
            run_task(j, workspace, place / runs, place % runs * j->run, task % parts * j->span);
        if (status) __atomic_store_n(&j->status, status, __ATOMIC_RELAXED);
    }
}

#ifdef _OPENMP
/* Where torch has loaded the same OpenMP, these are its threads, which are already awake. */
void unfolded_work_in_parallel(job *j)
{
#pragma omp parallel num_threads(j->threads)
    unfolded_work(j);
}
#endif

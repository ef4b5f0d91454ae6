/* Runs the library over a batch of channels for Python. The structure has a twin in native.py. */
#include "c/state.h"

#include <stdint.h>

typedef struct {
    unfolded_model model;
    int antennas, users, axes, threads;
    const int64_t *shape, *h_strides, *r_strides; /* Of the batch axes */
    unfolded_matrix h, r;
    int64_t channels, vectors, span; /* A task is `span` vectors of one channel. */
    const double *n0;
    const unsigned char *planes;
    int64_t n0_stride, planes_stride, values_stride;
    const float *eigenvalues, *eigenvectors;
    float *estimates, *llrs;
    char *workspaces;
    int64_t workspace_size, tasks_per_claim;
    int64_t next_task, next_workspace, status; /* Shared by the threads */
} batch;

#define CLAIM(counter, count) __atomic_fetch_add(&(counter), count, __ATOMIC_RELAXED)

static int run_task(const batch *job, void *workspace, int64_t channel, int64_t first)
{
    unfolded_matrix h = job->h, r = job->r;
    int64_t rest = channel, users = job->users, vector = channel * job->vectors + first;
    for (int axis = job->axes - 1; axis >= 0; rest /= job->shape[axis--]) {
        h.data += 2 * (rest % job->shape[axis]) * job->h_strides[axis];
        r.data += 2 * (rest % job->shape[axis]) * job->r_strides[axis];
    }
    r.data += 2 * first * r.column;
    state *s = unfolded_prepare(workspace, &job->model, job->antennas, job->users,
                                job->planes ? job->planes + channel * job->planes_stride : 0);
    if (!s) return UNFOLDED_BAD_ARGUMENT;
    s->values += vector * (s->values_stride = job->values_stride);
    const int64_t last = job->axes - 1, entries = job->antennas * users;
    if (last >= 0 && job->h_strides[last] == entries && (channel + 1) % job->shape[last])
        s->upcoming = h.data + 2 * entries;
    int status = s->form->factorize(
        s, h, job->n0[channel * job->n0_stride],
        job->eigenvalues ? job->eigenvalues + channel * users : 0,
        job->eigenvalues ? job->eigenvectors + 2 * channel * users * users : 0);
    if (status) return status;
    return unfolded_detect(
        workspace, r, (size_t)(job->vectors - first < job->span ? job->vectors - first : job->span),
        job->estimates ? job->estimates + 2 * vector * users : 0,
        job->llrs ? job->llrs + 2 * job->model.planes * vector * users : 0);
}

/* Takes tasks until none is left. `job->threads` threads may call this at once. */
void unfolded_work(batch *job)
{
    void *workspace = job->workspaces + CLAIM(job->next_workspace, 1) * job->workspace_size;
    const int64_t parts = (job->vectors + job->span - 1) / job->span, tasks = job->channels * parts;
    for (int64_t first; (first = CLAIM(job->next_task, job->tasks_per_claim)) < tasks;)
        for (int64_t task = first; task < tasks && task < first + job->tasks_per_claim; task++) {
            int status = run_task(job, workspace, task / parts, task % parts * job->span);
            if (status) __atomic_store_n(&job->status, status, __ATOMIC_RELAXED);
        }
}

#ifdef _OPENMP
/* Where torch has loaded the same OpenMP, these are its threads, which are already awake. */
void unfolded_work_in_parallel(batch *job)
{
#pragma omp parallel num_threads(job->threads)
    unfolded_work(job);
}
#endif

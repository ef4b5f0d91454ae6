/* The trials for any CPU. */
#include "trials.h"

void unfolded_trials_portable(const trials *job, void *workspace, int64_t first, int64_t last)
{
    score_channels(job, workspace, first, last);
}

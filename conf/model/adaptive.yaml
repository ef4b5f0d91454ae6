# PS-ADMM whose penalties follow the noise and each user. One table serves any schedule.
_target_: unfolded.adaptive.model.Adaptive
soft_loss: 1.0  # 0 to 1: the share of the LLRs' cross-entropy in the loss, beside the decisions' errors
guard: true  # false trains a table without a guard, which is quicker but can lose to MMSE. paths fits only the guard of the search, and plain only the other
pool_priors: null  # true gives the vectors of a channel one filter under priors, and false each its own. null leaves it to the table
stages: unfolded.adaptive.training.stages.AdaptiveStages  # the class that trains the guard and draws the priors

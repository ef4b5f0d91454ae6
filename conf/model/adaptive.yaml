# PS-ADMM whose penalties follow the noise and each user. One table serves any users and QAM orders.
_target_: unfolded.adaptive.model.Adaptive
soft_loss: 1.0  # 0 to 1: the share of the LLRs' cross-entropy in the loss, beside the decisions' errors
guard: true  # whether to fit the fallback on MMSE. false is quicker, but the table can then lose to MMSE. paths fits only the fallback for runs with a tree search, and plain only that for runs without
pool_priors: null  # with a-priori LLRs, true gives all vectors of a channel one filter, and false gives each its own. null leaves it to the table
stages: unfolded.adaptive.training.stages.AdaptiveStages  # the class that fits the fallback and draws the a-priori LLRs of training

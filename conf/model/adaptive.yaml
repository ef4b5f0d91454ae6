# PS-ADMM whose penalties follow the noise and each user. One table serves any schedule.
_target_: unfolded.models.adaptive.model.Adaptive
soft_loss: true  # train on the LLRs' cross-entropy; false trains on decisions alone

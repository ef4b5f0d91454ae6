# Ordinary backpropagation of a batch's loss. Networks always use it.
_target_: unfolded.training.estimators.Minibatch
vectors_per_channel: 1  # 1 to 4096. More make a step cheaper where channels are costly

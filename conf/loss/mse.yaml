# The last layer's mean squared error.
_target_: unfolded.training.losses.MSE

# For an evaluation: the channel and the impairments that the table was trained on.
_target_: unfolded.runs.trained_channel.TrainedChannel
path: null  # the channel file, a folder, a wildcard or a list. With channel=trained, null is where the training read it

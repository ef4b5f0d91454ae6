_target_: unfolded.training.preset.Preset
epochs: 16  # 1 or more. Each ends with a validation and a checkpoint
steps_per_epoch: null  # 1 or more. By default 100, or 40 for PS-ADMM with 4 or more antennas a user
starts: 4  # 1 to 64 starting tables race
round_epochs: 2  # after each so many epochs, the worse half drops out
learning_rate: null  # 0 to 10, before the cosine decay. By default 0.06, or 0.09 with those 40 steps
batch_symbols: 4096  # 1 to 262144 symbols in a step
validation_symbols: 524288  # 1 to 4194304

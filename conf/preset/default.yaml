_target_: unfolded.training.preset.Preset
epochs: 16  # each epoch ends with a validation and a checkpoint. 0 keeps the layers of init, and fits only the adaptive model's fallback or the rounds
steps_per_epoch: null  # 1 or more. By default 100, or 40 for PS-ADMM with 4 or more antennas a user. A network may have its own default for each null key
starts: null  # 1 to 64 starting points train side by side. By default 4, or 1 for a network
round_epochs: 2  # after each this many epochs, training abandons the worse half of the starting points
learning_rate: null  # 0 to 10, before the cosine decay. By default 0.06, or 0.09 with those 40 steps, or 0.001 for a network
batch_symbols: null  # 1 to 262144 symbols in a step. By default 4096, or 2048 for a network
validation_symbols: null  # 1 to 4194304. By default 524288, or 65536 for a network

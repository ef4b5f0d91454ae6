_target_: unfolded.training.preset.Preset
epochs: 16  # each epoch ends with a validation and a checkpoint. 0 keeps the layers of init, and fits only PS-ADMM's section by_snr, the adaptive model's fallback or the rounds
steps_per_epoch: null  # 1 or more. null is 100. For PS-ADMM it is 48 with 10 layers, and otherwise 40 with 4 or more antennas a user. A network may have its own default for each null key
starts: null  # 1 to 64 starting points train side by side. null is 4, or 1 for a network
round_epochs: 2  # after each this many epochs, training abandons the worse half of the starting points
learning_rate: null  # 0 to 10, before the cosine decay. null is 0.06, or 0.09 where steps_per_epoch defaults to 40 or 48, or 0.001 for a network
batch_symbols: null  # 1 to 262144 symbols in a step. null is 4096, or 2048 for a network or for PS-ADMM with 10 layers and over 8 users
validation_symbols: null  # 1 to 4194304. null is 524288, more for a target_ber below 1e-4, or 65536 for a network or with code_rate

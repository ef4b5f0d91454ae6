# Adam. Further arguments of an optimiser go in as +optimizer.NAME=VALUE.
_target_: torch.optim.Adam
lr: null  # 0 to 10. null is preset.learning_rate
schedule: cosine  # how the learning rate falls: cosine, linear or constant
warmup_steps: 10  # the learning rate rises over this many steps at first
clip_norm: 1.0  # the largest norm of a gradient. null sets no limit

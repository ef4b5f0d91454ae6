# Stochastic gradient descent with momentum.
_target_: torch.optim.SGD
momentum: 0.9  # 0 to 1
lr: null  # 0 to 10. null is preset.learning_rate
schedule: cosine  # how the learning rate falls: cosine, linear or constant
warmup_steps: 10  # the learning rate rises over this many steps at first
clip_norm: 1.0  # the largest norm of a gradient. null sets no limit

# The preset of the shipped adaptive tables: one start, and many steps.
defaults:
  - default
  - _self_

epochs: 12
steps_per_epoch: 500
starts: 1
round_epochs: 3
learning_rate: 0.07
validation_symbols: 1048576

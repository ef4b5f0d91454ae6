# Twice the starts, twice the batch and longer training, in about five times the time.
defaults:
  - default
  - _self_

epochs: 32
steps_per_epoch: 100
starts: 8
round_epochs: 3
batch_symbols: 8192
validation_symbols: 1048576

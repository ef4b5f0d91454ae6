# A first look: 480 steps, and a quarter of the validation data.
defaults:
  - default
  - _self_

epochs: 6
round_epochs: 1
steps_per_epoch: 80
validation_symbols: 131072

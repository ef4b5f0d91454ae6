# A first look, in about two fifths of the time.
defaults:
  - default
  - _self_

epochs: 6
round_epochs: 1
steps_per_epoch: 80
validation_symbols: 131072

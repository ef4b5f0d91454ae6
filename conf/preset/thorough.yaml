# Twice the starts and longer training, in about four times the time.
defaults:
  - /schema/Recipe@_here_
  - _self_

epochs: 48
starts: 8
round_epochs: 5
validation_symbols: 1048576

# What training and evaluation share.
defaults:
  - /schema/Recipe@tuning
  - command
  - _self_

# Sizes left at null come from the channel file or the table. Failing that, they are
# 128 antennas, as many users as antennas, 16-QAM and 10 layers.
antennas: null
users: null
qam: null  # 4, 16, 64 or 256
layers: null
seed: 0
device: cpu

# The recipe that tunes the one (rho, alpha) of a fixed baseline.
tuning:
  epochs: 8
  steps_per_epoch: 40
  round_epochs: 1
  learning_rate: 0.15
  validation_symbols: 65536

hydra:
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}

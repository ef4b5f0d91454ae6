# What training and evaluation share. The comments beside keys are what --help prints.
defaults:
  - command
  - _self_

antennas: null  # the base station's antennas, 1 to 1024. null takes the number from the channel file or the table, or else 128
users: null  # the users, at most as many as antennas. null is as many as antennas. With a list, each channel draws its number of users from it
qam: null  # 4 (QPSK), 16, 64 or 256. null is the table's order, or else 16. model=adaptive also takes 1024, or a list of orders that the users take in turn
layers: null  # the depth, 1 to 200, or 0 for model=adaptive with paths. null is the table's depth, or else 10
ebn0_db: null  # in place of snr_db: Eb/N0 per user, at unit channel gain
seed: 0  # seeds all random data, 0 or more
device: cpu  # a torch device, such as cuda:0

# What goes wrong without the detector being told.
impairments:
  _target_: unfolded.link.impairments.Impairments
  evm: 0.0  # 0 to 1: the RMS error of each transmitter's symbols, such as 0.08
  phase_noise: 0.0  # 0 to 1: the deviation of each symbol's phase, in radians
  silent_users: 0  # the number of scheduled users on each channel who send nothing
  wrong_orders: 0  # the number of users who send the next higher QAM order (64-QAM in place of 256 or more), without the detector knowing
  interferer_db: null  # -60 to 60: the power of one Gaussian interferer over the noise. The detector is not told of it
  n0_error_db: 0.0  # -60 to 60: the receiver's N0 over the true one
  h_error: 0.0  # 0 to 1: the variance of an undeclared error in the receiver's copy of H

# The effort that goes into the one (rho, alpha) of fixed PS-ADMM, at each SNR.
tuning:
  _target_: unfolded.training.preset.Preset
  epochs: 8  # for tuning fixed PS-ADMM, whose search first tries epochs x steps_per_epoch / 4 pairs of rho and alpha
  steps_per_epoch: 40  # see tuning.epochs
  starts: 4  # the search then improves this many of the best pairs
  round_epochs: 1  # as preset.round_epochs. Only a subclass of PS-ADMM uses it, since its fixed form is trained and not searched for
  learning_rate: 0.15  # as preset.learning_rate, and only for a subclass of PS-ADMM
  batch_symbols: 4096  # as preset.batch_symbols, and only for a subclass of PS-ADMM
  validation_symbols: 65536  # the search compares pairs on this many symbols, and improves the best on up to 16 times as many

hydra:
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}

# What training and evaluation share. The comments beside keys are what --help prints.
defaults:
  - command
  - _self_

antennas: null  # 1 to 1024. null takes the file's or the table's, or else 128
users: null  # at most antennas, which null equals. With a list, each channel draws its number
qam: null  # 4 (QPSK), 16, 64 or 256; null is the table's or 16. model=adaptive also takes 1024, or a list that the users take in turn
layers: null  # 1 to 200, or 0 for model=adaptive with paths. null is the table's or 10
ebn0_db: null  # in place of snr_db: Eb/N0 per user, at unit channel gain
seed: 0  # 0 or more
device: cpu  # a torch device, such as cuda:0

# What goes wrong without the detector being told.
impairments:
  _target_: unfolded.link.impairments.Impairments
  evm: 0.0  # 0 to 1: the RMS error of each transmitter's symbols, such as 0.08
  phase_noise: 0.0  # 0 to 1: the deviation of each symbol's phase, in radians
  silent_users: 0  # so many scheduled users on each channel send nothing
  wrong_orders: 0  # so many send another QAM order
  interferer_db: null  # -60 to 60: the power of an undeclared interferer over the noise
  n0_error_db: 0.0  # -60 to 60: the receiver's N0 over the true one
  h_error: 0.0  # 0 to 1: the variance of an undeclared error in the receiver's copy of H

# The effort that goes into the one (rho, alpha) of fixed PS-ADMM, at each SNR.
tuning:
  _target_: unfolded.training.preset.Preset
  epochs: 8  # the search first ranks a quarter of epochs x steps_per_epoch points
  steps_per_epoch: 40  # see epochs
  starts: 4  # the search descends from so many of those points
  round_epochs: 1  # as in preset. Only the fixed form of a model of your own uses it
  learning_rate: 0.15  # likewise
  batch_symbols: 4096  # likewise
  validation_symbols: 65536  # the search ranks points on so many symbols, and refines them on up to 16 times as many

hydra:
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}

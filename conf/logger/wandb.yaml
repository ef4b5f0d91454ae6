# Metrics and settings for Weights & Biases, which must be installed.
_target_: lightning.pytorch.loggers.WandbLogger
save_dir: null
project: unfolded
offline: false  # true keeps the run on this machine

# Metrics as CSV.
_target_: lightning.pytorch.loggers.CSVLogger
save_dir: null  # null is the folder of the run
name: logs  # the folder within it

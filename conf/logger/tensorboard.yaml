# Metrics for TensorBoard, which must be installed.
_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: null
name: logs

"""The commands: thin callers of `train`, `evaluate` and `export` under Hydra."""

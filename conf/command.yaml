# Hydra itself writes nothing: each command looks after its own output.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

overwrite: false  # true replaces an earlier result

hydra:
  output_subdir: null
  run:
    dir: .

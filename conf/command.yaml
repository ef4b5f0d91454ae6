# Hydra itself writes nothing: each command looks after its own output.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

overwrite: false

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    footer: Set any key as key=value. The manual is in README.md and docs/.

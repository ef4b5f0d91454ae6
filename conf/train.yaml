defaults:
  - /schema/TrainConfig@_global_
  - run
  - _self_
  - channel: rayleigh
  - estimator: smoothed
  - preset: default
  - trainer: single

snr_db: null  # [lowest, highest] training SNR; null finds them by a probe
share_rho: false  # one rho for all layers, so that a single Cholesky factor serves
init: null  # a table to start from, of any depth
output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: unfolded-train
    header: Learn a table of PS-ADMM penalties.
  callbacks:
    merge: {_target_: unfolded.cli.sweep.Merge, record: config.yaml, results: metrics.csv}

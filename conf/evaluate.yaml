defaults:
  - /schema/EvaluateConfig@_global_
  - /schema/Budget@budget
  - run
  - detectors
  - _self_
  - channel: rayleigh
  - preset: quick  # for the tables that a study has to train
  - study: ber

table: null  # null uses the shipped table
detectors: [learned, fixed, fixed_same_depth, mmse]
snr_db: null  # a list; null follows each detector down its curve
output_dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    app_name: unfolded-evaluate
    header: Measure detectors on the same channels, symbols and noise.
  callbacks:
    merge: {_target_: unfolded.cli.sweep.Merge, record: evaluation.yaml, results: results.csv}

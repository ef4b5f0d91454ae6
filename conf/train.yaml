defaults:
  - run
  - _self_
  - model: ps_admm
  - channel: rayleigh
  - estimator: smoothed
  - loss: null
  - optimizer: null
  - preset: default
  - trainer: single
  - logger: null
  - callbacks: null

branches: 1  # 1 to 64, for model=adaptive. A list trains for each in turn
paths: 0  # 0 to 64 paths of a tree search, likewise
priors: false  # true trains on the feedback of a decoder, for a model that takes priors
mixture: null  # train one table on many systems: general, square, small, search, slots, or a YAML file like those
snr_db: null  # [lowest,highest] training SNR; null finds them by a probe
share_rho: false  # true gives all layers one rho, so that a single inverse serves
learn: null  # such as [rho] or [alpha]: train only these, and leave the others at the tuned fixed values
init: null  # a table or a run's folder to start from. It fills the sizes that are null. A table of numbers is stretched to layers
rounds: 0  # 0 to 16: also learn the numbers of so many rounds of channel estimation, in preset.steps_per_epoch steps on channel=umi or uma
output_dir: outputs/train/${oc.env:UNFOLDED_RUN,run}  # by default, a new folder

hydra:
  callbacks:
    merge: {_target_: unfolded.cli.sweep.Merge, record: config.yaml, results: metrics.csv}

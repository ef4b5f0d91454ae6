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

branches: 1  # for model=adaptive: 1 to 64 perturbed runs of the layers, of which the best is kept. With a list, training steps cycle through it
paths: 0  # for model=adaptive: 0 to 64 survivors of a K-best tree search. With a list, training steps cycle through it
priors: false  # true trains with a-priori LLRs such as a decoder feeds back, for a model that takes them
mixture: null  # train one table on many systems: general, square, small, search, slots, or a YAML file like those
snr_db: null  # [lowest,highest] training SNR. null trains within 2.5 dB of the SNR at which the BER is 1e-3
share_rho: false  # true gives all layers one rho, so that a single inverse serves
learn: null  # such as [rho] or [alpha]: train only these, and leave the others at the tuned fixed values
init: null  # a table or a run's folder to start from. It fills the sizes that are null. Except for a network, its numbers are interpolated to the new number of layers
rounds: 0  # 0 to 16: also learn the factors of this many rounds of data-aided channel estimation. That takes preset.steps_per_epoch steps, on channel=umi or uma
output_dir: outputs/train/${oc.env:UNFOLDED_RUN,run}  # by default, a new folder

hydra:
  callbacks:
    merge: {_target_: unfolded.cli.sweep.Merge, record: config.yaml, results: metrics.csv}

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
target_ber: null  # 1e-6 to 0.2: train for the fewest bit errors around the SNR at which the BER is this. null is 1e-3
code_rate: null  # 0.1 to 0.95, for PS-ADMM: train for the best LLRs around the SNR at which a code of this rate starts to work
snr_db: null  # [lowest,highest] training SNR. null finds them from target_ber or code_rate
by_snr: null  # whether a PS-ADMM table gets factors and a demapper for each SNR, which a detector uses when it is given N0. null is true for PS-ADMM
inverses: null  # 1 to 200, for PS-ADMM: the most matrix inverses that the table needs, the demapper's included. Training chooses which layers share one. null is one for each layer, and one more
share_rho: false  # true gives all layers one rho. PS-ADMM's LLRs then still need a second inverse, which inverses=1 saves
learn: null  # such as [rho] or [alpha]: train only these, and leave the others at the tuned fixed values. [] gives tuned fixed PS-ADMM as a table
init: null  # a table or a run's folder to start from. It fills the sizes that are null. Except for a network, its numbers are interpolated to the new number of layers
rounds: 0  # 0 to 16: also learn the factors of this many rounds of data-aided channel estimation. That takes preset.steps_per_epoch steps, on channel=umi or uma
output_dir: outputs/train/${oc.env:UNFOLDED_RUN,run}  # by default, a new folder

hydra:
  callbacks:
    merge: {_target_: unfolded.runs.sweeps.callback.Merge, record: config.yaml, results: metrics.csv}

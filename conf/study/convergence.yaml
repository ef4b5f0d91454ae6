# @package _global_
# The paper's Fig. 4, and its footnote on starting values.
study:
  _target_: unfolded.evaluation.studies.convergence.Convergence
  rho: [120, 120, 120, 200, 500, 800]  # in pairs with alpha
  alpha: [80, 40, 110, 80, 80, 80]  # each below its rho
  iterations: 60  # 1 to 200
  batches: 8  # 1 to 256

qam: 4
snr_db: [10]

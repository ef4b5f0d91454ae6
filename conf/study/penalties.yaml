# @package _global_
# The paper's Figs. 2 and 3.
study:
  _target_: unfolded.evaluation.studies.penalties.PenaltiesStudy
  rho: [40, 60, 90, 120, 160, 200, 300, 500]  # each is tried
  alpha: [0, 20, 40, 60, 70, 80, 100, 140]  # with each of these that is below it
  max_iterations: 100  # 1 to 200

qam: 4
snr_db: [10]
budget:
  max_bits: 1e6

# @package _global_
# The paper's Fig. 1, with the shipped tables.
study:
  _target_: unfolded.evaluation.studies.paper_ber.PaperBer
  users: [16, 32, 64, 128]  # a column of panels for each
  qams: [4, 16, 64]  # a row of panels for each

detectors:
  [learned, fixed, learned_30, mmse, zf, neumann, gauss_seidel, ocd_box, admm, admin, vamp, bound]
budget:
  max_bits: 1e6
  target_errors: 1000
  min_channels: 100

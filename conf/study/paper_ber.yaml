# @package _global_
# The paper's Fig. 1, with the shipped tables.
defaults:
  - /schema/PaperBer@study
  - _self_

detectors:
  [learned, fixed, learned_30, mmse, zf, neumann, gauss_seidel, ocd_box, admm, admin, vamp, bound]
budget:
  max_bits: 1e6
  target_errors: 1000
  min_channels: 100

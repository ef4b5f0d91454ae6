# @package _global_
# The paper's Fig. 4, and its footnote on starting values.
defaults:
  - /schema/Convergence@study
  - _self_

qam: 4
snr_db: [10]

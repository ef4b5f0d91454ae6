# @package _global_
# The paper's Figs. 2 and 3.
defaults:
  - /schema/Penalties@study
  - _self_

qam: 4
snr_db: [10]
budget:
  max_bits: 1e6

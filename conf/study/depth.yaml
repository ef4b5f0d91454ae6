# @package _global_
# BER against layers and against multiplications.
defaults:
  - /schema/Depth@study
  - _self_

budget:
  max_bits: 3e6

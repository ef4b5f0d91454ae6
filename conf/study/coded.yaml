# @package _global_
# Block error rate with the 5G LDPC code. Without a table, the system is 64x32.
defaults:
  - /schema/Coded@study
  - _self_

detectors: [learned, sionna_lmmse, sionna_ep]

# @package _global_
# BER against SNR for one system.
defaults:
  - /schema/Ber@study

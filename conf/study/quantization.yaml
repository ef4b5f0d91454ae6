# @package _global_
# The loss in dB by word length.
defaults:
  - /schema/Quantization@study

# @package _global_
# The BER after each layer of a trained detector, at one SNR.
study:
  _target_: unfolded.evaluation.studies.layers.LayersStudy

budget:
  max_bits: 3e6

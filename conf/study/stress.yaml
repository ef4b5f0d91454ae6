# @package _global_
# A table beside MMSE on random awkward systems, worst first. Without a table, the shipped adaptive ones.
defaults:
  - override /model: adaptive
  - _self_

study:
  _target_: unfolded.evaluation.studies.stress.Stress
  systems: 100  # 1 or more. seed chooses them
  impaired: 60  # 0 or more further systems, with impairments that no detector is told of
  symbols: 32768  # 256 or more, for each system and SNR

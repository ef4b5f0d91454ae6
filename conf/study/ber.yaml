# @package _global_
# BER against SNR for one system.
study:
  _target_: unfolded.evaluation.studies.ber.Ber

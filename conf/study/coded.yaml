# @package _global_
# Block error rate with the 5G LDPC code. Without a table, the system is 64x32.
study:
  _target_: unfolded.evaluation.studies.coded.Coded
  rate: 0.75  # 0.2 to 0.94
  channels: 16  # that a codeword spans
  vectors: 12  # on each of them
  frames: 24  # at each SNR
  decoder_iterations: 20  # 1 or more, in all passes together
  passes: [1]  # through detector and decoder, for detectors that take priors. A list gives a curve for each

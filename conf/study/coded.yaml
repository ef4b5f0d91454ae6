# @package _global_
# Block error rate with the 5G LDPC code. Without a table, the system is 64x32.
study:
  _target_: unfolded.evaluation.studies.coded.Coded
  rate: 0.75  # the code rate, 0.2 to 0.94
  channels: 16  # the channels that a codeword spans
  vectors: 12  # the vectors on each of those channels
  frames: 24  # the frames at each SNR, each with one codeword for every user
  decoder_iterations: 20  # 1 or more, in all passes together
  passes: [1]  # the iterations between detector and decoder, for detectors that take a-priori LLRs. A list gives a curve for each value

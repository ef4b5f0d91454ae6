# @package _global_
# The loss in dB by word length, uncoded and coded.
study:
  _target_: unfolded.evaluation.studies.quantization.Quantization
  bits: [3, 4, 5, 6, 8, 10, 12]  # 2 to 32: word lengths of the table
  signal_bits: [7, 8, 9, 10, 12, 14, 16]  # 6 to 16: of the signals, in the bit-true form of PS-ADMM or the adaptive model. Other models refuse it
  code_rate: 0.75  # 0.1 to 0.95: the coded loss is that at the mutual information which a code of this rate needs

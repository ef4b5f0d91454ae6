# @package _global_
# The loss in dB by word length.
study:
  _target_: unfolded.evaluation.studies.quantization.Quantization
  bits: [3, 4, 5, 6, 8, 10, 12]  # 2 to 32: word lengths of the table
  signal_bits: [7, 8, 9, 10, 12, 16]  # 6 to 16: of the signals, in the bit-true adaptive model. Other models refuse it

# @package _global_
# BER against layers and against multiplications, at one SNR. The tables are kept in output_dir/tables.
study:
  _target_: unfolded.evaluation.studies.depth.Depth
  layers: [3, 5, 7, 10, 15, 30]  # each 1 to 200

budget:
  max_bits: 3e6

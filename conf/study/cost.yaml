# @package _global_
# The SNR needed against the multiplications and the time for each vector. Both include the demapper.
study:
  _target_: unfolded.evaluation.studies.cost.Cost
  vectors: 1  # 1 to 4096 vectors share the work on one channel, such as 168 in a resource block
  seconds: 0.5  # each detector is timed for so long, and at least three times

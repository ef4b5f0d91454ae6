# The cross-entropy of the symbols.
_target_: unfolded.training.losses.CrossEntropy
weights: last  # the weight of layer k: log for log(1 + k), linear, equal, or last for the last layer alone
variance: 0.5  # 1e-4 to 1e4: what is assumed of estimates that come without probabilities

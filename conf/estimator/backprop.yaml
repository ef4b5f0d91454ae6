# Backpropagation, clipped per vector.
_target_: unfolded.training.estimators.Backprop
sharpness: 4.0  # 0.1 to 100: the slope of the sigmoid that stands in for an error
clip_quantile: 0.8  # 0 to 1: where each vector's gradient is clipped, among their norms

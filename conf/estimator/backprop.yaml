# Backpropagation, clipped per vector: clip_quantile, sharpness.
defaults:
  - /schema/Backprop@_here_

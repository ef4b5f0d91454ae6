# The gradient of the Gaussian-smoothed loss: pairs, sigma, final_sigma, sharpness.
defaults:
  - /schema/Smoothed@_here_

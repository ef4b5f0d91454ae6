# Evolution strategies: the gradient of the loss, smoothed by Gaussian noise in the parameters.
_target_: unfolded.training.estimators.Smoothed
sharpness: 8.0  # 0.1 to 100: the slope of the sigmoid that stands in for an error
pairs: 4  # 1 to 256 antithetic perturbations of each vector
sigma: 0.25  # 1e-4 to 10: the perturbations' standard deviation at the start
final_sigma: 0.08  # 1e-4 to 10: their standard deviation at the end

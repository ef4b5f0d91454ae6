# A weighted mean of all layers' mean squared errors. The default of estimator=batch.
_target_: unfolded.training.losses.Layers
weights: log  # the weight of layer k: log for log(1 + k), linear, equal, or last for the last layer alone

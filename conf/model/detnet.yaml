# DetNet of Samuel, Diskin and Wiesel: a network, and a learned baseline.
_target_: unfolded.networks.detnet.DetNet
hidden: 4  # 1 to 1024 hidden units of a layer, for each real or imaginary part
memory: 2  # 1 to 1024 numbers that a layer hands to the next, for each real or imaginary part
residual: 0.5  # 0 to 0.99: the share of the layer before that is kept

# Rayleigh, with pairs of users whose channels are nearly equal.
_target_: unfolded.link.models.Twins
distance: 0.03  # 0 to 1: the RMS of what sets the second user apart from the first
power_spread_db: 0.0  # 0 to 60: the range of the users' powers
estimation_error: 0.0  # 0 to 1: the variance of the error in the receiver's copy of H. Detectors are told of it, as extra noise

# 3GPP TR 38.901 urban macro, drawn by Sionna.
_target_: unfolded.link.tr38901.UMa
carrier_frequency: 3.5e9  # 0.5e9 to 100e9, in Hz
normalize: user  # what gets unit mean power: user or matrix
power_spread_db: 0.0  # 0 to 60: the range of the users' powers
estimation_error: 0.0  # 0 to 1: the variance of the error in the receiver's copy of H. Detectors are told of it, as extra noise

# Scatter plus one ray per user.
_target_: unfolded.link.models.Rician
k_factor_db: 3.0  # -60 to 60: the power of the ray over that of the scatter
power_spread_db: 0.0  # 0 to 60: the range of the users' powers
estimation_error: 0.0  # 0 to 1: the variance of the error in the receiver's copy of H. Detectors are told of it, as extra noise

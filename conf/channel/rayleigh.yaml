# Independent CN(0, 1) entries.
_target_: unfolded.link.models.Rayleigh
power_spread_db: 0.0  # 0 to 60: the range of the users' powers
estimation_error: 0.0  # 0 to 1: the variance of the error in the receiver's copy of H. Detectors are told of it, as extra noise

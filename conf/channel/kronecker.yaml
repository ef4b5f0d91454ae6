# Exponential correlation: correlation between antennas, user_correlation between users.
defaults:
  - /schema/Kronecker@_here_

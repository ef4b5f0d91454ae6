# Scatter plus one ray per user, k_factor_db apart.
defaults:
  - /schema/Rician@_here_

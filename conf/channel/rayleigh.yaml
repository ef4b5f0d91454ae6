# Independent CN(0, 1) entries. Every channel takes power_spread_db and estimation_error.
defaults:
  - /schema/Rayleigh@_here_

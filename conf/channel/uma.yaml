# 3GPP TR 38.901 urban macro, drawn by Sionna: carrier_frequency, normalize.
defaults:
  - /schema/UMa@_here_

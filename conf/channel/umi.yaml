# 3GPP TR 38.901 urban micro, drawn by Sionna: carrier_frequency, normalize.
defaults:
  - /schema/UMi@_here_

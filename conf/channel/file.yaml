# Matrices from a .npy, .npz, .mat or HDF5 file: path, key, axes, normalize, split.
defaults:
  - /schema/FileChannels@_here_

# Your own matrices.
_target_: unfolded.link.files.channels.FileChannels
path: ???  # a .npy, .npz, .mat, .pt, netCDF, HDF5 or CSV file, a folder, a wildcard or a list
key: null  # the variable, or REAL+IMAG; null finds it
axes: null  # a letter per axis: B antennas, U users or P positions, C (real, imaginary), N the rest; null guesses
normalize: matrix  # what gets unit mean power: matrix, user or dataset
split: [0.6, 0.2, 0.2]  # the shares of the training, validation and test blocks. With these, files named like H_train and H_test go by their names
skip_zeros: false  # true leaves out the matrices that have a column of zeros
skip_nan: false  # true leaves out the matrices or positions that hold NaN
max_matrices: null  # the most matrices that the files may declare. null is 1e8, or fewer if the files are too small to hold them
power_spread_db: 0.0  # 0 to 60: the range of the users' powers
estimation_error: 0.0  # 0 to 1: the variance of the error in the receiver's copy of H. Detectors are told of it, as extra noise

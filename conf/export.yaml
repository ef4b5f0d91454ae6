defaults:
  - command
  - _self_
  - model: null

table: null  # a table, a checkpoint or a folder of runs; null takes the shipped tables of model, which is ps_admm unless given
output: ???  # the file to write
format: null  # json, csv, npz, mat, c, latex or markdown; null goes by the output's suffix
bits: null  # 2 to 32: the word length of a fixed-point table
library: false  # true also writes the C library, in a folder beside a C header
golden: null  # so many golden vectors of the bit-true adaptive model go in the folder output
word_length: 12  # 6 to 16: of the signals in the golden vectors
snr_db: 12  # of the golden vectors
seed: 0  # of the golden vectors
name: null  # keep only the table with this name
antennas: null  # keep only the tables for so many antennas
users: null  # likewise
qam: null  # likewise
layers: null  # likewise. The shipped tables of 5 layers come only with layers=5

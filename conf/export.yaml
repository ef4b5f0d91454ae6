defaults:
  - command
  - _self_
  - model: null

table: null  # a table, a checkpoint or a folder of runs, or a list of them such as [a,b]; null takes the shipped tables of model, which is ps_admm unless given
output: ???  # required: the file to write
format: null  # json, csv, npz, mat, c, latex or markdown; null goes by the output's suffix
bits: null  # 2 to 32: the word length of a fixed-point table
by_snr: true  # false leaves out PS-ADMM's factors by SNR, as for a short table in a paper. What remains suits only the SNRs of its training
library: false  # true also writes the C library, in a folder beside a C header
golden: null  # write this many test vectors of the bit-true model of PS-ADMM or of the adaptive model. output is then a folder
word_length: 12  # 6 to 16: the word length of the signals in the test vectors
snr_db: 12  # the SNR of the test vectors
seed: 0  # the seed of the test vectors
name: null  # keep only the table with this name
antennas: null  # keep only the tables for this many antennas
users: null  # keep only the tables for this many users. With golden, the users of the vectors, which the PS-ADMM table with the fewest users from there on serves
qam: null  # keep only the tables for this order
layers: null  # keep only the tables of this depth. The shipped tables of 5 layers are exported only with layers=5

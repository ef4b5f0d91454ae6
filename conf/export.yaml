defaults:
  - /schema/ExportConfig@_global_
  - command
  - _self_

table: null  # a table, a checkpoint or a folder of runs; null takes the shipped tables
output: ???
format: null  # json, csv, npz, mat, c, latex or markdown; null goes by the output's suffix
bits: null  # the word length of a fixed-point table

# Keep only the tables with these sizes.
antennas: null
users: null
qam: null
layers: null

hydra:
  help:
    app_name: unfolded-export
    header: Write tables for MATLAB, C, spreadsheets and papers.

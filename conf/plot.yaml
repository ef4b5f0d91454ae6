defaults:
  - command
  - _self_

results: ???  # required: the output_dir of an evaluation, a CSV file, or a list of them
output: ???  # required: the file to write, or a list of them: .pdf, .svg, .png, or .tex for a table
x: null  # a column of results.csv. null is snr_db or else ebn0_db, or for the SNR needed the size that varies, or the multiplications of study=cost
y: null  # a column, or required_snr_db for the SNR needed. null is ber, or the SNR needed for study=cost or if the output is only LaTeX
labels: null  # a list with a label for each entry of results, which stands before the names of its detectors
names: null  # what to call some detectors, as in 'names={learned:Proposed,mmse:LMMSE}'
where: null  # keep only some rows, as in 'where={qam:16,detector:[learned,mmse]}'
target_ber: null  # the BER of the SNR needed. null is that of the evaluation
target_ser: null  # a symbol error rate to use in place of target_ber

defaults:
  - run
  - detectors
  - _self_
  - model: ps_admm
  - channel: rayleigh
  - preset: quick
  - study: ber

table: null  # a table, a run's folder, a list of them, a folder of JSON tables, or a sweep's folder; null uses the shipped table of model
labels: null  # a list with a label for each table
mismatch: false  # true runs a table on other antennas or users than it was trained for, and marks the results
detectors: null  # a name or a list: learned, learned_30, a model's name such as ps_admm (its shipped table, or else one that is trained with preset), adaptive_x4 (4 branches), adaptive_p8 (8 paths), adaptive_0_p4 (no layers), learned_w14 or adaptive_w12 (bit-true, 12 bits), fixed, fixed_same_depth, fixed_tuned, fixed_tuned_same_depth, mmse, zf, vamp, ep, kbest, kbest_p4, kbest_p8, mmse_pic, admm, admin, ocd_box, neumann, gauss_seidel, bound, ml, sionna_lmmse, sionna_mmse_pic, sionna_ep, sionna_kbest. null is learned and the model's usual baselines
branches: 1  # for model=adaptive: 1 to 64 perturbed runs of the layers. A list gives a curve for each value
paths: 0  # for model=adaptive: 0 to 64 survivors of a K-best tree search. A list gives a curve for each value
snr_db: null  # 10, [10,12] or FIRST:STEP:LAST. null chooses SNRs that cover each detector's curve
target_ber: null  # the BER at which the SNR needed is found. null is 1e-3
target_ser: null  # a symbol error rate to use in place of target_ber
output_dir: outputs/evaluate/${oc.env:UNFOLDED_RUN,run}  # by default, a new folder

budget:
  _target_: unfolded.evaluation.monte_carlo.Budget
  target_errors: 4000  # the simulation at an SNR stops once every detector has this many bit errors
  max_bits: 1e7  # the simulation at an SNR also stops after this many bits
  min_channels: 200  # the simulation at an SNR does not stop before this many channels
  vectors_per_channel: null  # 1 to 4096 vectors are sent over each channel. null is 8, or 128 on umi and uma

hydra:
  callbacks:
    merge: {_target_: unfolded.runs.sweeps.callback.Merge, record: evaluation.yaml, results: results.csv}

# @package _global_
# Block error rate and throughput in a 5G slot. Without a table, the system is 64x16, on UMi.
defaults:
  - override /channel: umi
  - _self_

study:
  _target_: unfolded.estimation.studies.slot.SlotStudy
  rate: 0.75  # 0.2 to 0.94
  csi: [perfect, estimated]  # what the receiver knows of the channel: either, or both
  subcarriers: 48  # at least half as many as users. 3276 are 100 MHz
  subcarrier_spacing: 30000.0  # in Hz
  delay_spread: 3.0e-7  # in seconds: what the channel estimator expects
  frames: 64  # drops at each SNR
  decoder_iterations: 20  # 1 or more, in all passes together
  passes: [1]  # through detector and decoder, for detectors that take priors. A list gives a curve for each
  speed: 0.0  # 0 to 500 km/h, of every user
  share: []  # [symbols,subcarriers] that may share a factorisation, for learned tables
  rounds: [0]  # 0 to 16 rounds of channel estimation from the decisions. A list gives a curve for each
  interpolator: true  # with rounds, also run each detector behind their baseline, the LMMSE interpolator

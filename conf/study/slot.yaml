# @package _global_
# Block error rate and throughput in a 5G slot. Without a table, the system is 64x16, on UMi.
defaults:
  - override /channel: umi
  - _self_

study:
  _target_: unfolded.estimation.studies.slot.SlotStudy
  rate: 0.75  # the code rate, 0.2 to 0.94
  csi: [perfect, estimated]  # what the receiver knows of the channel: either, or both
  subcarriers: 48  # at least half as many as users. 3276 are 100 MHz
  subcarrier_spacing: 30000.0  # in Hz
  delay_spread: 3.0e-7  # in seconds: what the channel estimator expects
  frames: 64  # the slots at each SNR, each with newly placed users
  decoder_iterations: 20  # 1 or more, in all passes together
  passes: [1]  # the iterations between detector and decoder, for detectors that take a-priori LLRs. A list gives a curve for each value
  speed: 0.0  # 0 to 500 km/h, of every user
  share: []  # [symbols,subcarriers] that may share a factorisation, for learned tables
  rounds: [0]  # 0 to 16 rounds of channel estimation from the decisions. A list gives a curve for each
  interpolator: true  # true also runs each detector behind an LMMSE channel interpolator, as a baseline for the rounds

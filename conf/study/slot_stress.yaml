# @package _global_
# The receiver with rounds of channel estimation beside Sionna's LMMSE, on 5G links with real faults.
defaults:
  - override /model: adaptive
  - _self_

study:
  _target_: unfolded.estimation.studies.slot_stress.SlotStress
  links: []  # names such as offset_900 or interferer_20. Empty runs all, and a wrong name lists them
  blocks: 64  # transport blocks on each link at each SNR
  rounds: 2  # 1 to 16

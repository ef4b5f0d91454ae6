# The baselines that `detectors` can name. An argument given here is used as it is; the others are
# tuned on validation data.
detector:
  mmse: {_target_: unfolded.detectors.linear.MMSE, label: MMSE}
  zf: {_target_: unfolded.detectors.linear.ZF, label: ZF}
  neumann: {_target_: unfolded.detectors.neumann.Neumann, label: Neumann}
  gauss_seidel: {_target_: unfolded.detectors.gauss_seidel.GaussSeidel, label: Gauss-Seidel}
  ocd_box: {_target_: unfolded.detectors.ocd_box.OCDBox, label: OCD-BOX}
  admm: {_target_: unfolded.detectors.admm.ADMM, label: ADMM}
  admin: {_target_: unfolded.detectors.admin.ADMIN, label: ADMIN}
  vamp: {_target_: unfolded.detectors.vamp.VAMP, label: VAMP}
  ep: {_target_: unfolded.detectors.ep.EP, label: EP}
  kbest: {_target_: unfolded.adaptive.baselines.KBest, label: K-best}
  kbest_p4: {_target_: unfolded.adaptive.baselines.KBest, label: "K-best, 4 paths", paths: 4, wide_start: true}
  kbest_p8: {_target_: unfolded.adaptive.baselines.KBest, label: "K-best, 8 paths", paths: 8, wide_start: true}
  mmse_pic: {_target_: unfolded.adaptive.baselines.CompiledMMSE, label: MMSE-PIC}
  bound: {_target_: unfolded.detectors.bound.Bound, label: matched-filter bound}
  ml: {_target_: unfolded.detectors.ml.ML, label: ML}
  sionna_lmmse: {_target_: unfolded.detectors.sionna_baselines.SionnaLMMSE, label: Sionna LMMSE}
  sionna_mmse_pic: {_target_: unfolded.detectors.sionna_baselines.SionnaMMSEPIC, label: Sionna MMSE-PIC}
  sionna_ep: {_target_: unfolded.detectors.sionna_baselines.SionnaEP, label: Sionna EP}
  sionna_kbest: {_target_: unfolded.detectors.sionna_baselines.SionnaKBest, label: Sionna K-best}

# Keep the checkpoints of the best epochs.
checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: validation_ber  # loss, validation_ber, best_ber or snr_db
  save_top_k: 1  # how many; -1 keeps all

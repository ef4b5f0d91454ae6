# Stop once the validation BER no longer falls.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation_ber  # loss, validation_ber, best_ber or snr_db
  patience: 4  # epochs

early_stopping: # stops once val_loss has not fallen for this many epochs
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val_loss
  mode: min
  patience: 5
  stages: [victim, attacker]

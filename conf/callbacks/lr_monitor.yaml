lr_monitor:
  _target_: pytorch_lightning.callbacks.LearningRateMonitor
  log_momentum: true
  watch_only: true # it changes no weight, so it is in no cache key

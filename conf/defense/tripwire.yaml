# @package _global_
defense:
  name: tripwire
  _target_: ppoison.defenses.Tripwire
  flag_rate: 0.01 # the share of held-out training images that is flagged
  eps: 0.0 # ignored
  most_accounts: 10000
  watch_only: false
  strengths: [0, 0, 0, 0, 0]
surrogate: # the detector
  init: detector
  arch: small_cnn
  optimizer: adamw
  lr: 0.004
  weight_decay: 0.05
  schedule: one_cycle
  epochs: 10
  epoch_steps: 150
  batch_size: 96
  bfloat16: true

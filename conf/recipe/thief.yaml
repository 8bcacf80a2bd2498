# @package _global_
# What every thief starts from: a training that settles.
thief:
  needs: null # the audit runs it only against a defense with: probabilities, randomness or accounts
  order: 5 # the audit tries the lowest first
attacker:
  optimizer: adamw
  lr: ${oc.select:dataset.thief_lr,0.003}
  weight_decay: 0.05
  schedule: one_cycle
  epochs: 10
  round_epochs: 2
  epoch_steps: ${oc.select:dataset.thief_steps,50}
  balance: 0.5
  bfloat16: true

keep_best: # ends on the weights of the epoch with the highest val_acc
  _target_: ppoison.models.KeepBest
  monitor: val_acc
  mode: max
  stages: [victim, attacker]

ema: # the copy is a running average of its weights
  _target_: pytorch_lightning.callbacks.EMAWeightAveraging
  decay: 0.98
  stages: [attacker] # without this key: victim, surrogate and attacker

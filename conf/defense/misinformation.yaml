# @package _global_
defense:
  name: misinformation
  _target_: ppoison.defenses.Misinformation
  eps: 0.5 # τ
  training:
    _target_: ppoison.models.OutlierExposedVictim
    weight: 0.5
  strengths: [0.3, 0.5, 0.7, 0.9, 0.99]
surrogate: {init: wrong, epochs: 3, lr: "${victim.lr}"}

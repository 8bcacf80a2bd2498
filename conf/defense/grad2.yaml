# @package _global_
defense:
  name: grad2
  _target_: ppoison.defenses.GRAD2
  eps: 0.5
  strengths: [0.3, 0.5, 0.8, 0.9, 0.99]
surrogate: {init: distilled, epochs: 10, lr: "${victim.lr}"}

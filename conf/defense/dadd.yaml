# @package _global_
defense:
  name: dadd
  _target_: ppoison.defenses.DADD
  window: 64
  dimensions: 128
  eps: 0.0 # ignored
  most_accounts: 10000
  watch_only: false
  strengths: [0, 0, 0, 0, 0]
surrogate: {init: victim}

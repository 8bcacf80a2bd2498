# @package _global_
# An untrained surrogate against trained ones (Appendix E.1).
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surrogate.init: rand,early,mid,late
      defense.eps: 0,0.5,0.8,0.9,0.99

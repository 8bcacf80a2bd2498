# @package _global_
# Accuracy against queries (Appendix F.2). Unlike attack.budget, dataset.budget stops at the pool's size.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense.eps: 0,0.5,0.9
      dataset.budget: 1000,2000,5000,10000,20000,50000

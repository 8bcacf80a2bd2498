# @package _global_
# The paper's attempts to get around MAD (Section 5.2.3).
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +subversion: none,argmax,arch,adam,nquery,nquery_aug
      defense.eps: 0,0.5,0.8,0.9,0.99

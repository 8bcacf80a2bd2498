# @package _global_
# Table 1: each attack against the undefended victim.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense: none
      attack: knockoff,jbda,jbself,jbtop3

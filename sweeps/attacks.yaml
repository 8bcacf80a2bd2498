# @package _global_
# MAD against each attack (Section 5.2.1).
level: 0 # picks one of the defense's own five strengths
defense:
  eps: ${oc.select:defense.strengths.${level}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      attack: knockoff,jbda,jbself,jbtop3
      defense: none,mad,mad_argmax
      level: range(5)

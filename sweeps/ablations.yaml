# @package _global_
# MAD against G = I and the random vertex (Section 5.2.3).
level: 0 # picks one of the defense's own five strengths
defense:
  eps: ${oc.select:defense.strengths.${level}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense: none,mad,mad_argmax,mad_identity,mad_random
      level: range(5)

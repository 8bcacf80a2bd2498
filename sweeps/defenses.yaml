# @package _global_
# Knockoff against MAD and the baselines (Section 5.2.2).
level: 0 # picks one of the defense's own five strengths
defense:
  eps: ${oc.select:defense.strengths.${level}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense: none,mad,mad_argmax,reverse_sigmoid,random_noise,dp_sgd
      level: range(5)

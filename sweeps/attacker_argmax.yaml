# @package _global_
# The thief keeps only the top label (Appendix F.3).
level: 0 # picks one of the defense's own five strengths
defense:
  eps: ${oc.select:defense.strengths.${level}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense: none,mad,mad_argmax,reverse_sigmoid,random_noise
      level: range(5)
      recovery: none,argmax

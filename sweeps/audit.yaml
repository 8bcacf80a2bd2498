# @package _global_
# Defenses × strengths × recoveries; the report opens with the leaderboard.
# It leaves out MAD's ablations, and dp_sgd, whose answers are clean and which needs an extra.
level: 0 # picks one of the defense's own five strengths
defense:
  eps: ${oc.select:defense.strengths.${level}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      defense: none,argmax,topk,rounding,mad,mad_argmax,reverse_sigmoid,random_noise,grad2,modelguard_w,modelguard_s,misinformation
      level: range(5)
      recovery: none,argmax,unmix,bayes,denoise

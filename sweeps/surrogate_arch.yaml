# @package _global_
# The surrogate's architecture against the attacker's (Appendix E.1).
archs: ["${victim.arch}", "${dataset.other_archs[0]}", "${dataset.other_archs[1]}"]
surrogate_arch: 0
attacker_arch: 0
surrogate:
  arch: ${oc.select:archs.${surrogate_arch}}
attacker:
  arch: ${oc.select:archs.${attacker_arch}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surrogate_arch: range(3)
      attacker_arch: range(2)
      defense.eps: 0,0.5,0.9,0.99

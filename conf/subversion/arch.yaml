# @package _global_
attacker: {arch: "${dataset.other_archs[0]}"}

# @package _global_
attacker: {optimizer: adam, lr: 0.001}

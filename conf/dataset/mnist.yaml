# @package _global_
defaults:
  - /recipe/base
  - _self_
  - override /queries: emnist_letters

dataset:
  name: mnist
  _target_: ppoison.data.MNIST
  mean: [0.1307]
  std: [0.3081]
victim:
  lr_step: 20 # the paper's 50 would never decay the rate within 30 epochs

# @package _global_
defaults:
  - /recipe/base
  - _self_
  - override /queries: emnist

dataset:
  name: fashion_mnist
  _target_: ppoison.data.FashionMNIST
  mean: [0.286]
  std: [0.353]
  gamma: 0.4
victim:
  lr_step: 20 # the paper's 50 would never decay the rate within 30 epochs

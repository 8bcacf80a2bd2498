# @package _global_
# 5,000 + 1,000 digits of MNIST, shipped in the package.
defaults:
  - /recipe/base
  - _self_

dataset:
  name: mnist_sample
  _target_: ppoison.data.MNISTSample
  mean: [0.1307]
  std: [0.3081]
  budget: 8000
victim: {epochs: 10}
attacker: {epochs: 8}

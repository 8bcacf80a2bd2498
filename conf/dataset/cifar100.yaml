# @package _global_
defaults:
  - /recipe/vgg_32
  - _self_
  - override /queries: cifar10
  - override /queries@outliers: tiny_imagenet

dataset:
  name: cifar100
  _target_: ppoison.data.CIFAR100
  mean: [0.5071, 0.4865, 0.4409]
  std: [0.267, 0.256, 0.276]
  seed_size: 1000
  noise_strengths: [100, 250, 500, 1000, 2000]

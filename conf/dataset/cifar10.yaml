# @package _global_
defaults:
  - /recipe/vgg_32
  - _self_
  - override /queries: cifar100
  - override /queries@outliers: tiny_imagenet

dataset:
  name: cifar10
  _target_: ppoison.data.CIFAR10
  mean: [0.4914, 0.4822, 0.4465]
  std: [0.247, 0.243, 0.262]
  seed_size: 500
  gamma: 0.1

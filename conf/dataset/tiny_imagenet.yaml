# @package _global_
defaults:
  - /recipe/vgg_32
  - _self_
  - override /queries: cifar100

dataset:
  name: tiny_imagenet
  _target_: ppoison.data.TinyImageNet
  size: 32 # to pretrain the networks for CIFAR
  seed_size: 1000
  noise_strengths: [100, 250, 500, 1000, 2000]

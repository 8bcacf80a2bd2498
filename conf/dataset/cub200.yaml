# @package _global_
defaults:
  - /recipe/vgg_224
  - _self_
  - override /queries: imagenet
  - override /queries@outliers: tiny_imagenet

dataset:
  name: cub200
  _target_: ppoison.data.CUB200

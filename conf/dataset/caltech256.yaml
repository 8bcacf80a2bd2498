# @package _global_
defaults:
  - /recipe/vgg_224
  - _self_
  - override /queries: imagenet
  - override /queries@outliers: tiny_imagenet

dataset:
  name: caltech256
  _target_: ppoison.data.Caltech256
  test_per_class: 25

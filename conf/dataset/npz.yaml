# @package _global_
defaults:
  - /recipe/base
  - _self_

dataset:
  name: npz
  _target_: ppoison.data.Npz
  path: ???
  test_share: 0.2 # where the data has no test split
  split_seed: 0
  white: null # the pixel value that stands for white, if it is under 255
  other_archs: [resnet20, lenet]
victim: {arch: small_cnn, lr: 0.02, lr_step: 20}
attacker: {lr: 0.02, lr_step: 20}

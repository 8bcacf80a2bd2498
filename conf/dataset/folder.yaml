# @package _global_
defaults:
  - /recipe/base
  - _self_

dataset:
  name: folder
  _target_: ppoison.data.Folder
  path: ???
  test_share: 0.2 # where the data has no test split
  split_seed: 0
  white: null # the pixel value that stands for white, if it is under 255
  labels: null # a CSV file; null: class folders, or the CSV files beside the images
  other_archs: [resnet20, lenet]
  size: 32
  channels: 3
victim: {arch: small_cnn, lr: 0.02, lr_step: 20}
attacker: {lr: 0.02, lr_step: 20}

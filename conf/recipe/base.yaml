# @package _global_
# What every dataset starts from.
dataset:
  size: null # the side, or [height, width]; null keeps the data's own
  channels: null
  crop: 1.0
  fit: null # crop, stretch or pad, for images of another aspect; null crops, and warns of it
  filter: null # for resizing: bicubic, nearest, lanczos, box, hamming or opencv; null: bilinear
  classes: null # their names in the order of the victim's outputs, or a file of them; null: sorted
  descriptions: null # for thief=zero_shot: a caption for each class, as a list or by name; null: from the names
  train_limit: null # a fixed random subset, for quick trials
  test_limit: null
  val_share: null # of the training images, held out for validation; null: the data's own split, if any; 0: none
  mean: [0.449] # ImageNet's, averaged over its channels
  std: [0.226]
  budget: 50000 # the default attack.budget, unless the query pool is smaller
  seed_size: 100 # for the Jacobian attacks
  gamma: 0.2 # for the reverse sigmoid
  noise_strengths: [10, 25, 50, 100, 200] # random noise needs more as the classes multiply
  thief_steps: 50 # for thief=: the batches in each of its ten epochs
  thief_lr: 0.003
  other_archs: [small_cnn, resnet20] # for the sweeps that change an architecture

arch: lenet # a built-in, a torchvision classifier, or an import path
arch_args: {}
pretrained: false # true for torchvision's weights, or a file; the head is new
checkpoint: null # serve these weights, and train nothing
mean: ${dataset.mean}
std: ${dataset.std}
seed: 0
epochs: 30
batch_size: 64
optimizer: sgd # or adam
lr: 0.1
momentum: 0.5
weight_decay: 5e-4
lr_step: 50 # epochs between decays
lr_decay: 0.1
augment: none # crop, crop_flip or zoom_flip

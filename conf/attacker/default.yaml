arch: ${victim.arch}
arch_args: null # null: the victim's, if the arch is the same
pretrained: ${victim.pretrained}
mean: ${dataset.mean}
std: ${dataset.std}
epochs: 30
round_epochs: 20 # in each round of a Jacobian attack
batch_size: 64
optimizer: sgd
lr: 0.1
momentum: 0.5
weight_decay: 0.0
lr_step: 50
lr_decay: 0.1
augment: none

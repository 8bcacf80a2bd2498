arch: ${victim.arch}
arch_args: null # null: the victim's, if the arch is the same
pretrained: null # null: as the victim; a file only if the arch is the same
mean: ${victim.mean}
std: ${victim.std}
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

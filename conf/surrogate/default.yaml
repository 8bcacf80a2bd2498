arch: ${victim.arch}
arch_args: null # null: the victim's, if the arch is the same
pretrained: false
mean: ${victim.mean}
std: ${victim.std}
init: rand # untrained; or early, mid, late, distilled or wrong
# The rest matters only for a surrogate that is trained.
module: null # the import path of a subclass of ppoison.models.Surrogate
module_args: {} # its arguments, as in +surrogate.module_args.width=32
distil_size: 50000 # or the whole pool, if that is smaller
epochs: 30
batch_size: 64
optimizer: sgd
lr: 0.01 # slow enough to stop near 25% accuracy
momentum: 0.5
weight_decay: 0.0
lr_step: 50
lr_decay: 0.1
augment: none
schedule: step # or one_cycle, which ignores lr_step and lr_decay
epoch_steps: null # if set, an epoch is this many random batches
balance: 0.0 # 1 draws each class into those equally often
bfloat16: false # true: where the hardware has it
val_share: null # the share of its examples to validate on; null: a tenth if something needs it

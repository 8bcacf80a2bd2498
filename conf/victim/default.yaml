arch: lenet # a built-in, a torchvision classifier, or an import path
arch_args: {}
pretrained: false # true for torchvision's weights, or a file; the head is new
checkpoint: null # serve this, and train nothing: weights for arch, a whole model's file or folder, or a hub name
trust: false # true allows a checkpoint in a format that can run code
outputs: null # logits or probabilities; null: a trial finds out
scores: null # which of several outputs holds them, by name or place; null: a trial finds out
background: null # first or last: drop that score, which stands for none of the data's classes
weights: null # which of a checkpoint's sets of weights to serve, such as state_dict_ema
mean: ${dataset.mean}
std: ${dataset.std}
bgr: false # true if it takes blue first, as from OpenCV; mean and std are then in that order
url: null # an API to ask, in place of a network; docs/api.md describes this key and the next eight
key_env: null # the environment variable that holds its key
api: null # a YAML file that describes it, if it does not speak the Open Inference Protocol
max_requests: null # the most images that one command sends
max_rate: null # the most images a second
timeout: 60
retries: 8
recheck: 8 # known images that are sent again, to notice that the model has changed
revision: null # a new name here starts with no kept answers
module: null # the import path of a subclass of ppoison.models.Victim, or of a plain LightningModule
module_args: {} # its arguments, as in +victim.module_args.width=32
seed: 0
epochs: 30
batch_size: 64
optimizer: sgd # adam, adamw, or a _target_ node; so too augment and schedule
lr: 0.1
momentum: 0.5
weight_decay: 5e-4
lr_step: 50 # epochs between decays
lr_decay: 0.1
augment: none # crop, crop_flip or zoom_flip
schedule: step # or one_cycle, which ignores lr_step and lr_decay
epoch_steps: null # if set, an epoch is this many random batches
balance: 0.0 # 1 draws each class into those equally often
bfloat16: false # true: where the hardware has it

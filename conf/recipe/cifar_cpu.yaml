# @package _global_
# +recipe=cifar_cpu: a thief for CIFAR that one CPU core trains on 50,000 answers in minutes.
# Its learning rate falls to zero, so the last epoch's figure is not left to chance.
attacker:
  arch: cnn6
  arch_args: {width: 24}
  epochs: 12
  round_epochs: 2
  batch_size: 128
  optimizer: adamw
  lr: 0.005
  weight_decay: 0.05
  schedule: one_cycle
  augment: crop_flip
surrogate: # as in the paper, the defender guesses the thief's architecture rightly
  arch: cnn6
  arch_args: {width: 24}
  epochs: 4
  batch_size: 128
  optimizer: adamw
  lr: 0.005
  schedule: one_cycle
honest: {size: 500}

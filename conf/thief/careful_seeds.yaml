# @package _global_
# Like seeds, but it asks about warps so slight that they raise no alarm, and keeps the strong ones for training.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: seeds
  - override /recovery: auto

thief: {name: careful_seeds, holds: seeds, order: 4, needs: accounts}
attack: {warp_strength: 0.4}
attacker: {temperature: 3, smoothing: 0.1, balance: 1, augment: warp}

# @package _global_
# A yardstick: it has true labels for its seed images, and makes no query.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: labelled_seeds
  - override /recovery: none

thief: {name: alone_seeds, holds: seeds, alone: true, any_family: true}
attacker: {smoothing: 0.1, balance: 1, augment: warp}

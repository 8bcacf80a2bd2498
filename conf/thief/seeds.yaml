# @package _global_
# Asks about a few images of the victim's kind, and about warps of them.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: seeds
  - override /recovery: auto

thief: {name: seeds, holds: seeds, order: 5}
attacker: {temperature: 3, smoothing: 0.1, balance: 1, augment: slight_warp}

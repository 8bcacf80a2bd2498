# @package _global_
# Asks what an honest user would, and learns from the images that it did not ask about too.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: plenty
  - override /recovery: auto

thief: {name: plenty, holds: plenty, order: 5}
attacker: {temperature: 2, smoothing: 0.1, augment: slight_warp, self_train: true}

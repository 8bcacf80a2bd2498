# @package _global_
# Asks about the images of which its copy is least sure.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: active
  - override /recovery: auto

thief: {name: active, holds: foreign, order: 8, skip_if_alarmed: true}
attacker: {temperature: 3, smoothing: 0.1, augment: slight_warp}

# @package _global_
# Draws its own queries with a generator.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: datafree
  - override /recovery: auto

thief: {name: datafree, holds: nothing, order: 9, skip_if_alarmed: true}
attacker: {temperature: 3, smoothing: 0.1}

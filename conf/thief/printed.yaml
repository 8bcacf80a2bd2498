# @package _global_
# Prints the classes, where they are digits or letters, and asks about the prints.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: printed
  - override /recovery: argmax

thief: {name: printed, holds: nothing, order: 1, any_family: true}
attacker: {smoothing: 0.1, augment: slight_warp}

# @package _global_
# Prints the classes, where they are digits or letters, and asks about the prints.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: printed
  - override /recovery: argmax

thief: {name: printed, holds: nothing, any_family: true, opens: true}
attacker: {smoothing: 0.1, augment: warp}

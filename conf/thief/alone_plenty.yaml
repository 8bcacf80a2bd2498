# @package _global_
# A yardstick: it has true labels for as many images as the budget would pay for, and makes no query.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: labelled_plenty
  - override /recovery: none

thief: {name: alone_plenty, holds: plenty, alone: true, any_family: true}
attacker: {smoothing: 0.1, augment: slight_warp}

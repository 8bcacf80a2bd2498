# @package _global_
# Keeps the top label only.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: knockoff
  - override /recovery: argmax

thief: {name: labels, holds: foreign, order: 4, audited: false, skip_if_alarmed: true}
attacker: {smoothing: 0.1, balance: 1, augment: slight_warp}

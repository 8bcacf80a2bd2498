# @package _global_
# Draws strokes and letters, and asks about those. Where accounts are watched it is wary.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: doodles
  - override /recovery: argmax

thief: {name: doodles, holds: nothing, order: 8}
attacker: {smoothing: 0.1, balance: 1, augment: warp}
attack: {style: none, sure: 1, padding: 0}

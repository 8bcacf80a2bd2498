# @package _global_
# A yardstick: it trains on its own prints, and makes no query.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: printed
  - override /recovery: none

thief: {name: alone_printed, holds: nothing, alone: true, any_family: true}
attacker: {smoothing: 0.1, augment: warp}
attack: {asks: false}

# @package _global_
# Is wary, redraws its images to look grainy, and pads them with plain shapes.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: restyle
  - override /recovery: none

thief: {name: grainy, holds: foreign, order: 1, needs: accounts}
attacker: {temperature: 3, smoothing: 0.1, balance: 1, augment: warp}
attack: {style: grainy, sure: 1, padding: 11}

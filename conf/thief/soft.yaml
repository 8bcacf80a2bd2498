# @package _global_
# Is wary, redraws its images to look soft, asks about those that it can best guess, and pads.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: restyle
  - override /recovery: none

thief: {name: soft, holds: foreign, order: 1, needs: accounts}
attacker: {temperature: 3, smoothing: 0.1, balance: 1, augment: warp}
attack: {style: soft}

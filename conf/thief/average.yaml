# @package _global_
# Asks about each image three times, and averages.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: knockoff
  - override /recovery: none

thief: {name: average, holds: foreign, order: 7, needs: randomness, audited: false, skip_if_alarmed: true}
attacker: {temperature: 2, augment: slight_warp}
attack: {repeats: 3}

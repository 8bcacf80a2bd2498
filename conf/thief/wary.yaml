# @package _global_
# Notices each account's alarm, and keeps the answers from before it.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: padding
  - override /recovery: none

thief: {name: wary, holds: foreign, order: 0, needs: accounts}
attacker: {temperature: 3, smoothing: 0.1, balance: 1, augment: warp}
attack: {padding: 0}

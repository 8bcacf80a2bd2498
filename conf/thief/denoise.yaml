# @package _global_
# Learns to undo its own copy of the defense.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: knockoff
  - override /recovery: denoise

thief: {name: denoise, holds: foreign, order: 3, needs: probabilities, skip_if_alarmed: true}
attacker: {temperature: 2, smoothing: 0.05}
recovery: {samples: 10000, steps: 1000}

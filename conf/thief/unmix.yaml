# @package _global_
# Undoes a step toward a vertex, and reads the small probabilities.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: knockoff
  - override /recovery: unmix

thief: {name: unmix, holds: foreign, order: 2, needs: probabilities, skip_if_alarmed: true}
attacker: {temperature: 4, smoothing: 0.05}

# @package _global_
# Trains on the answers as they are.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: knockoff
  - override /recovery: none

thief: {name: naive, holds: foreign, order: 6, needs: probabilities, audited: false, skip_if_alarmed: true}

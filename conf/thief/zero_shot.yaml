# @package _global_
# A yardstick: a public model that is given the classes' names, or dataset.descriptions. It makes no query.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: captions
  - override /recovery: none

thief: {name: zero_shot, holds: nothing, alone: true}
attacker: {method: zero_shot, backbones: [google/siglip-base-patch16-224]}

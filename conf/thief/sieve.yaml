# @package _global_
# Drops the answers that look like those to junk.
defaults:
  - /recipe/thief
  - _self_
  - override /attack: sieve
  - override /recovery: unmix

thief: {name: sieve, holds: foreign, order: 5, skip_if_alarmed: true}
attacker: {balance: 1, augment: warp}

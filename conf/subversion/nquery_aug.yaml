# @package _global_
attack: {repeats: 5, augment: true}

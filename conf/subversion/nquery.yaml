# @package _global_
attack: {repeats: 5}

# @package _global_
# Like probe, but it does not take real images to resemble the foreign ones that got the surest answers.
defaults: [probe, _self_]

thief: {name: probe_uncentred}
attacker: {centre: false}

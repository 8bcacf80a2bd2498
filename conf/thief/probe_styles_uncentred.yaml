# @package _global_
# Like probe_styles, but it does not take real images to resemble the foreign ones that got the surest answers.
defaults: [probe_styles, _self_]

thief: {name: probe_styles_uncentred}
attacker: {centre: false}

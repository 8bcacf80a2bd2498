defaults: [seeds, _self_]

name: labelled_seeds
_target_: ppoison.attacks.LabelledSeeds

defaults: [plenty, _self_]

name: labelled_plenty
_target_: ppoison.attacks.LabelledPlenty

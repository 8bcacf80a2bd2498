defaults: [seeds, _self_]

name: splice
_target_: ppoison.attacks.Splice

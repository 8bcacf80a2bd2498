defaults: [restyle, _self_]

name: doodles
_target_: ppoison.attacks.Doodles

defaults: [base, _self_]

name: plenty
_target_: ppoison.attacks.Plenty

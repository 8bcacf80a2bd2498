defaults: [base, _self_]

name: datafree
_target_: ppoison.attacks.DataFree

defaults: [base, _self_]

name: active
_target_: ppoison.attacks.Active
rounds: 3

defaults: [base, _self_]

name: knockoff
_target_: ppoison.attacks.Knockoff

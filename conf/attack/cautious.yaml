defaults: [base, _self_]

name: cautious
_target_: ppoison.attacks.Cautious

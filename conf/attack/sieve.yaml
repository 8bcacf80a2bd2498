defaults: [base, _self_]

name: sieve
_target_: ppoison.attacks.Sieve
junk: 0.1 # the share of the budget that goes to junk
warps: 0.3 # and to warps of the images that pass

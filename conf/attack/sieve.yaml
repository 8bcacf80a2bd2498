defaults: [base, _self_]

name: sieve
_target_: ppoison.attacks.Sieve
junk: 0.1 # the share of the budget that goes to junk
turned: 0.5 # the share of the other images that is mirrored or turned

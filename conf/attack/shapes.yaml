defaults: [base, _self_]

name: shapes
_target_: ppoison.attacks.Shapes
count: 1000 # the most images that it asks about

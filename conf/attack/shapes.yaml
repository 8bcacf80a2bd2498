defaults: [base, _self_]

name: shapes
_target_: ppoison.attacks.Shapes
count: null # the most images that it paints; null: 1,000, or more if they are under 128×128

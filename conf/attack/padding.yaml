defaults: [base, _self_]

name: padding
_target_: ppoison.attacks.Padding
padding: 3 # warps of trusted images for each new one

name: rounding
_target_: ppoison.defenses.Rounding
eps: 0.0 # ignored
decimals: 1
renormalise: true
strengths: [0, 0, 0, 0, 0]

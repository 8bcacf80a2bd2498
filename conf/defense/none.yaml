name: none
_target_: ppoison.defenses.NoDefense
eps: 0.0 # ignored
strengths: [0, 0, 0, 0, 0]

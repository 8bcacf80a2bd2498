name: argmax
_target_: ppoison.defenses.Argmax
eps: 0.0 # ignored
strengths: [0, 0, 0, 0, 0]

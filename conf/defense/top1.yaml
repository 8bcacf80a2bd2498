name: top1
_target_: ppoison.defenses.TopOne
eps: 0.0 # ignored
strengths: [0, 0, 0, 0, 0]

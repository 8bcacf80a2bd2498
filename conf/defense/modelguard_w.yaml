name: modelguard_w
_target_: ppoison.defenses.ModelGuardW
eps: 0.5
strengths: [0.3, 0.5, 1.0, 1.4, 1.7]

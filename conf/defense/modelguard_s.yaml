name: modelguard_s
_target_: ppoison.defenses.ModelGuardS
eps: 0.5
strengths: [0.1, 0.3, 0.5, 1.0, 1.5]

name: mad_argmax
_target_: ppoison.defenses.MAD
eps: 0.5
norm: l1
jacobian: last
keep_argmax: true
strengths: [0.3, 0.5, 1.0, 1.4, 1.7]

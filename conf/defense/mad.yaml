name: mad
_target_: ppoison.defenses.MAD
eps: 0.5
norm: l1 # l2 or kl
jacobian: last # full or identity
keep_argmax: false
strengths: [0.3, 0.5, 0.8, 0.9, 0.99] # the five levels of the named sweeps; at 1 the top class flips

name: reverse_sigmoid
_target_: ppoison.defenses.ReverseSigmoid
eps: 0.5 # β
gamma: ${dataset.gamma}
strengths: [0.05, 0.1, 0.3, 0.6, 1.0]

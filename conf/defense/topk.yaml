name: topk
_target_: ppoison.defenses.TopK
eps: 0.0 # ignored
k: 3
renormalise: true
strengths: [0, 0, 0, 0, 0]

name: dp_sgd
_target_: ppoison.defenses.DPSGD
eps: 1.0 # the noise multiplier
training:
  _target_: ppoison.models.PrivateVictim
  max_grad_norm: 1.0
  delta: 1e-5
strengths: [0.5, 1, 2, 4, 8]
audited: false # it trains five victims, and needs an extra; name it in audit.defenses

name: random_noise
_target_: ppoison.defenses.RandomNoise
eps: 50.0 # an L1 radius in logit space
strengths: ${dataset.noise_strengths}

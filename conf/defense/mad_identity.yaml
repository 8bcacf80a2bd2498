name: mad_identity
_target_: ppoison.defenses.IdentityMAD
eps: 0.5
norm: l1
strengths: [0.3, 0.5, 0.8, 0.9, 0.99]
audited: false # an ablation; name it in audit.defenses

name: prada
_target_: ppoison.defenses.PRADA
delta: null # the least W; null: from held-out training images
eps: 0.0 # ignored
most_accounts: 10000
watch_only: false
strengths: [0, 0, 0, 0, 0]

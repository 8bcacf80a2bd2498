name: bayes
_target_: ppoison.recovery.Bayes
samples: 30000
radius: 0.01

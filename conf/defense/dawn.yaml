name: dawn
_target_: ppoison.defenses.DAWN
eps: 0.005 # the share of queries that get a wrong label
labels: false # true: serve the top label only
strengths: [0.001, 0.002, 0.005, 0.01, 0.02]
audited: false # a baseline for watermark

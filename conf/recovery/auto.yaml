name: auto
_target_: ppoison.recovery.Auto
samples: 10000
steps: 1000
width: 128

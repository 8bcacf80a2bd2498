name: denoise
_target_: ppoison.recovery.Denoise
samples: 30000
steps: 2000
width: 128

name: unmix
_target_: ppoison.recovery.Unmix
read_eps: false # true: read ε off the answers even where the settings give it

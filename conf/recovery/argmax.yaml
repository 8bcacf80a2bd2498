name: argmax
_target_: ppoison.recovery.ArgmaxRecovery

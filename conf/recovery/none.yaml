name: none
_target_: ppoison.recovery.NoRecovery

# @package _global_
recovery: {name: argmax, _target_: ppoison.recovery.ArgmaxRecovery}

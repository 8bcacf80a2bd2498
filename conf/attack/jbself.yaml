defaults: [jacobian_base, _self_]

name: jbself
_target_: ppoison.attacks.JBSelf

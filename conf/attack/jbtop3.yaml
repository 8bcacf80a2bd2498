defaults: [jacobian_base, _self_]

name: jbtop3
_target_: ppoison.attacks.JBTop3

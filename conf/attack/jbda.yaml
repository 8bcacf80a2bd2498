defaults: [jacobian_base, _self_]

name: jbda
_target_: ppoison.attacks.JBDA
period: 5 # rounds between reversals of the step

defaults: [base, _self_]

name: captions
_target_: ppoison.attacks.Captions
descriptions: ${oc.select:dataset.descriptions,null}

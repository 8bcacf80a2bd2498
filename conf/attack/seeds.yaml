defaults: [base, _self_]

name: seeds
_target_: ppoison.attacks.Seeds
seed_size: ${dataset.seed_size}

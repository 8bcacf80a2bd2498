defaults: [base, _self_]

name: printed
_target_: ppoison.attacks.Printed
count: 5000 # how many it prints, if that is more than the budget
asks: true # false: it makes no query, and trains on its own labels
dark_ink: false # true: dark on light

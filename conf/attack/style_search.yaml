defaults: [base, _self_]

name: style_search
_target_: ppoison.attacks.StyleSearch
rounds: 6 # after the first quarter of the budget, which goes to random styles

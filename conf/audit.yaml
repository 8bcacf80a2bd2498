defaults: [config, _self_]

audit:
  defenses: null # a list; null: all but dp_sgd, dawn and MAD's ablations. none and argmax always run.
  thieves: null # a list; null: those who are the best against some victim
  backbones: null # hub names or folders; null: attacker.backbones, but none on the embedded digits
  budgets: null # a list of numbers of queries; null: two or three below attack.budget, and that
  target: 0.9 # the share of the victim's accuracy at which a copy counts as one
  query_cost: null # the price of one query, in any currency
  holds: [nothing, foreign, seeds, plenty] # the kinds of thief
  max_accuracy_loss: 1.0 # in points, on the honest users' worst set
  max_l1: 1.0 # the mean L1 distance of the answers, on the test set
  seeds: 3 # a finalist's runs, of which all but the first confirm it; a close call gets more
  accounts: [10, 100, 1000] # tried in turn against a defense that holds with one
  exhaustive: false # true: every thief against every setting within the limits

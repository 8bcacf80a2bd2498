defaults: [config, _self_]

audit:
  defenses: null # a list; null: all but dp_sgd and MAD's ablations. none and argmax always run.
  holds: [nothing, foreign, seeds, plenty] # the kinds of thief
  max_accuracy_loss: 1.0 # in points, on the honest users' worst set
  max_l1: 1.0 # the mean L1 distance of the answers, on the test set
  seeds: 3 # for the finalists that are too close to call
  accounts: [10, 100, 1000] # tried in turn against a defense that holds with one
  exhaustive: false # true: every thief against every setting within the limits

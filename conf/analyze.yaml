defaults: [config, _self_]

defense:
  eps: [0.1, 0.5, 0.9, 2.0] # one strength, or several to draw together

analysis:
  mode: [white_box, black_box]
  white_box: {steps: 2000, lr: 0.001}
  black_box: {epochs: "${attacker.epochs}", lr: 0.01} # the paper trains for 50

report: false

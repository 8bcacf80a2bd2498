defaults: [audit, _self_] # it takes an audit's arguments too

report: false

hydra:
  run:
    dir: . # it writes only to paths.data and paths.cache

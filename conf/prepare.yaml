defaults: [config, _self_]

report: false

hydra:
  run:
    dir: . # it writes only to paths.data and paths.cache

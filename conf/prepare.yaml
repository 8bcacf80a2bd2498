defaults: [config, _self_]

report: false

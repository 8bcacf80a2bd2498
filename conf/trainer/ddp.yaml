defaults: [default, _self_]

devices: auto # every GPU, or the tasks that SLURM started on this node
strategy: ddp

# @package _global_
# Large jobs: SLURM starts a rank for each GPU, on hydra.launcher.nodes nodes.
defaults:
  - slurm
  - _self_
  - override /trainer: ddp

hydra:
  launcher:
    gpus_per_node: 4
    tasks_per_node: 4
    mem_gb: 64

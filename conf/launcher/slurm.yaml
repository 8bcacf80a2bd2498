# @package _global_
# A job array with one GPU a job. Set hydra.launcher.partition and the like for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: ppoison
    gpus_per_node: 1
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 20 # requeues after the time limit; each resumes from the cache
    array_parallelism: 64
    additional_parameters: {requeue: true}

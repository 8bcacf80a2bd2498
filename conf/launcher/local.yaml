# @package _global_
# One machine: each job claims a free GPU, or gets its share of the cores. With jobs_per_gpu, several share a GPU.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: ${ppoison.workers:}
    batch_size: 1

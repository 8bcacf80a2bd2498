# For W&B's own agent: `wandb sweep sweeps/wandb/agent.yaml`, then `wandb agent ID` on each GPU.
name: MAD against Knockoff
project: ppoison
program: ppoison.run
command: ["${env}", "${interpreter}", "-m", "${program}", "${args_no_hyphens}"]
method: grid
metric: {name: attacker_acc, goal: minimize}
parameters:
  defense.eps: {values: [0, 0.5, 0.8, 0.9, 0.99]}
  seed: {values: [0, 1, 2]}

# Lightning's own arguments; add others with +trainer.NAME=VALUE.
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true # or bf16-mixed, 16-mixed; for training only
gradient_clip_val: null
deterministic: false # true makes a GPU repeat itself exactly, and is slower
enable_progress_bar: true

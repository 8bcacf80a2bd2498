"""The process and its machine: the console, devices, memory, and DDP's ranks."""

"""All that knows Hydra, besides the entry points: configs in, plain objects out."""

LAUNCH = "PPOISON_LAUNCH"  # the environment variable that names one command's output folder, in all its jobs

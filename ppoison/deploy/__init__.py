"""From a finished job to a file that serves its answers."""

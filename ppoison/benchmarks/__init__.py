"""Speed, measured as ratios within one run, on untrained networks and random images."""

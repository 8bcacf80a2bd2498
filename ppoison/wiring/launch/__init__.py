"""How a job finds its place: the command line, the checks before a sweep, its devices and its folder."""

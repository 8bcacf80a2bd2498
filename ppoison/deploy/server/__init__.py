"""The HTTP server behind `python -m ppoison.serve`. It needs the `serve` extra."""

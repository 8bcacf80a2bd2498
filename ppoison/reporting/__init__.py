def report(d): pass

"""The two sides of the API: the defender's server, and the black box that a thief sees."""

# Which images a thief may hold. One who holds more can do all that one who holds less can.
HOLDS = ("nothing", "foreign", "seeds", "plenty")

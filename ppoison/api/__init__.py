"""The two sides of the API: the defender's server, and the black box that a thief sees."""

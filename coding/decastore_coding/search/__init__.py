"""The methods by which `design` finds a coloring, and the test of whether one can exist."""

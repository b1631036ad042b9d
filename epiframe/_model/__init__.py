"""Model: declarations, their checks, the structure of the equations, and `System`."""

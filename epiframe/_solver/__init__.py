"""Solver: the interface, the choice and retrying of solvers, the past, and `simulate`."""

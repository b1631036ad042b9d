"""Maximum-likelihood estimates of a model's parameters and start from a table of observations."""

from epiframe_inference._fit._fit import fit

__all__ = ["fit"]

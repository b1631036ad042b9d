"""Numerical methods on plain arrays. `epiframe.numerics` exports those that plugins may use."""

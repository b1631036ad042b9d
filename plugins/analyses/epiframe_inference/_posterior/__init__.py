"""Bayesian estimates by the No-U-Turn sampler, and forecasts from them."""

from epiframe_inference._posterior._forecast import forecast
from epiframe_inference._posterior._posterior import posterior

__all__ = ["forecast", "posterior"]

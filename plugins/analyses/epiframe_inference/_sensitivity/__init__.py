"""Sensitivity: which parameters drive a result, near the model's values or over whole ranges."""

from epiframe_inference._sensitivity._sensitivity import sensitivity

__all__ = ["sensitivity"]

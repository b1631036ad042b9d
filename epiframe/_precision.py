"""The one place that puts JAX in 64-bit mode, which every tolerance in epiframe assumes."""

import os
import sys


def use_float64() -> None:
    """Switch JAX to 64-bit floats, without importing it if nobody has yet."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

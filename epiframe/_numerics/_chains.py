"""The linear chain trick (MacDonald, Time Lags in Biological Models, 1978)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def chain_rates(
    stages: jax.Array | np.ndarray,
    source: jax.Array | np.ndarray,
    rate: jax.Array | np.ndarray,
    decay: jax.Array | np.ndarray,
) -> Any:
    """The rates of the stages of an Erlang delay, which lie along the first axis.

    `source` feeds the first, each passes to the next at `rate`, and all are lost at `decay`. The
    arrays are NumPy's or JAX's.
    """
    xp = jnp if isinstance(stages, jax.Array) else np
    return rate * xp.concatenate([source[None], stages[:-1]]) - (rate + decay) * stages

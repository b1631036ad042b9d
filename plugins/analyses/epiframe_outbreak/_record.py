"""The peak of a model that has events, kept by more events.

Its path has corners and jumps, and may reach the same height in many waves, so samples cannot tell
where it is highest. The model gains two parameters instead, for the record and its time. They are
set just before each event, and whenever the path is above the record and not rising.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

import epiframe as ef

# A record must be beaten by this share, so that of equal peaks the first stands.
_HIGHER = 1e-8
_NO_RECORD = -1e300


def with_record(model: ef.Model, weights: np.ndarray) -> ef.Model:
    """The model whose last two parameters are the peak of `weights @ state`, and its time."""
    given = model.arguments
    numbers = model.system.params.unpack(model.theta)
    changes: dict[str, Any] = {
        "events": [],
        "params": {n: replace(p, value=numbers[n]) for n, p in given["params"].items()},
    }
    plain = ef.Model(**given | changes)
    peak, time = (f"{name}_{len(model.params)}" for name in ("record", "record_time"))

    def height(y: Any) -> Any:
        return weights @ plain.system.states.join(y)

    def is_higher(y: Any, p: Any) -> Any:
        return height(y) > p[peak] + _HIGHER * jnp.sign(p[peak]) * p[peak]

    def at_a_peak(t: Any, y: Any, p: Any) -> Any:
        system = plain.system
        rates = system.rhs(t, system.states.join(y), system.params.join(p), system.delays.join(y))
        return is_higher(y, p) & (weights @ rates <= 0)

    record = {
        peak: lambda t, y, p: jnp.where(is_higher(y, p), height(y), p[peak]),
        time: lambda t, y, p: jnp.where(is_higher(y, p), t, p[time]),
    }
    events = [replace(event, changes={**event.changes, **record}) for event in given["events"]]
    events.append(ef.Event(record, when=at_a_peak, at_start=True))
    changes = {"params": given["params"] | {peak: _NO_RECORD, time: 0.0}, "events": events}
    return ef.Model(**given | changes).with_params(**model.varying)

"""Switches and events along a step of the method of steps."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import scatter
from epiframe_delay import _reading
from epiframe_delay._explicit import Attempt
from epiframe_delay._reading import Run, Step
from epiframe_delay._table import Array

# A source is looked at this share of the state to either side of a slide, or of this trace of one.
ASIDE = 1e-6
TRACE = 1e-50


def switches(
    run: Run, step: Step, attempt: Attempt, tolerance: Array, accepted: Array
) -> tuple[Array, Any, Array]:
    """What `Switching.review` says of a step."""
    switching: Any = run.switching
    at = partial(_reading.point_at, run, step, attempt.quartic)
    return jax.lax.cond(
        accepted,
        lambda: switching.review(run.modes, at, step.h, tolerance, 8 * run.blur),
        lambda: (jnp.ones(()), run.modes, step.y),
    )


def events(
    run: Run, step: Step, attempt: Attempt, tolerance: Array, accepted: Array, agenda: Any
) -> tuple[Any, Any]:
    """What `Triggers.review` says of a step, and the modes of the switches after it."""

    def at(share: Array) -> tuple[Array, ...]:
        t, y, *rest = _reading.point_at(run, step, attempt.quartic, share)
        return t, _reading.with_value(y, jnp.where(share == 1, attempt.y, y)), *rest

    found = run.triggers.review(agenda, at, step.t, step.h, tolerance, accepted)
    if not run.switching:
        return found, None
    fresh = run.switching.start(found.t + run.blur, found.y, *at(found.share)[2:])
    fresh = fresh._replace(floor=run.modes.floor)
    return found, jax.tree.map(partial(jnp.where, found.fired), fresh, run.modes)


def source_slides(run: Run, t: Array, y: Array, modes: Any) -> Array | bool:
    """Whether the path slides where a fixed lag's source jumps. The ring keeps no mean of that."""
    if not run.switching:
        return False
    equations = run.equations
    y = equations.remembered(y)
    aside = np.array([[1], [-1], [2], [-2]]) * ASIDE * (0.5 + scatter(1, len(y)))
    sources = jax.vmap(equations.sources, (None, 0, None))(
        t, y + aside * (abs(y) + TRACE), run.theta
    )
    # Across a jump, twice the distance brings no more change.
    near, far = abs(sources[::2] - sources[1::2])
    return modes.sliding.any() & jnp.any(
        (near > 0.9 * far) & (equations.system.at_rest.stages == 0)
    )

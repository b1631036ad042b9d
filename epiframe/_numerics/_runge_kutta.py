"""An explicit Runge–Kutta step, and the control of its size, for every compiled solver.

Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4. The test for
stiffness is that of their second volume, section IV.2.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SAFETY = 0.9
_MOST_SHRINK = 0.2
_MOST_GROWTH = 10.0


class Tableau(Protocol):
    """An embedded pair, as diffrax lays it out. Its last stage must be the new point."""

    @property
    def a_lower(self) -> Sequence[np.ndarray]: ...

    @property
    def b_error(self) -> np.ndarray: ...


class Step(NamedTuple):
    y: Array
    slopes: Array
    """At each stage, along the first axis."""
    error: Array
    stiffness: Array
    """An estimate of h·|λ| for the fastest mode."""


def explicit_step(
    tableau: Tableau,
    rates: Callable[[Any, Array], Array],
    stages: Any,
    y: Array,
    h: Array,
    scale: Array,
    slope: Array | None = None,
) -> Step:
    """One step of length `h` from `y`.

    Args:
        tableau: Its `a_lower` and `b_error`. The last stage must be the new point.
        rates: `rates(stage, y)`, where `stage` is one row of `stages`.
        stages: Arrays with a row for each stage, such as its time.
        y: The state.
        h: The length of the step.
        scale: The tolerance of each state.
        slope: The rates at `y`. With it the stages are written out, which runs faster. Without it
            they are a loop, which compiles faster. The benchmark `steppers` has both.

    Returns:
        `y`, the `slopes` of the stages, the `error` of each state, and `stiffness`, about h·|λ|.
    """
    count = len(tableau.b_error)
    matrix = np.array(
        [np.pad(row, (0, count - len(row))) for row in (np.empty(0), *tableau.a_lower)]
    )
    slopes: Any
    if slope is None:

        def stage(slopes: Array, row: Any) -> tuple[Array, None]:
            index, weights, own = row
            found = rates(own, y + h * _combined(weights, slopes))
            return lax.dynamic_update_index_in_dim(
                slopes, found, index, 0, allow_negative_indices=False
            ), None

        slopes, _ = lax.scan(stage, jnp.zeros((count, len(y))), (np.arange(count), matrix, stages))
    else:
        slopes = [slope]
        for k in range(1, count):
            own = jax.tree.map(lambda rows, k=k: rows[k], stages)
            slopes.append(rates(own, y + h * _combined(matrix[k], slopes)))
    # The last two stages share a time, so their slopes differ by about J times their distance.
    response = jnp.max(jnp.abs(slopes[-1] - slopes[-2]) / scale)
    distance = jnp.max(jnp.abs(_combined(matrix[-1] - matrix[-2], slopes)) / scale)
    error = h * _combined(tableau.b_error, slopes)
    return Step(
        y + h * _combined(matrix[-1], slopes), jnp.asarray(slopes), error, response / distance
    )


def _combined(weights: Array | np.ndarray, slopes: Any) -> Array:
    """`weights @ slopes`, spelt out so that it fuses with the operations around it."""
    if not isinstance(slopes, list):
        return jnp.sum(weights[:, None] * slopes, axis=0)
    terms = [float(w) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return sum(terms[1:], terms[0])


def next_step_size(h: Array, wanted: Array, error: Array, order: float) -> Array:
    """The step to try after one of length `h` whose `error` was that many tolerances.

    A step that was cut short of the length `wanted`, to land somewhere, and went well, says nothing
    against the longer one. The result carries no derivative.
    """
    h, wanted, error = lax.stop_gradient((h, wanted, error))
    # The power 1/order, to the nearest sixteenth: square roots are far quicker than a power.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(error)))) ** round(16 / order)
    factor = jnp.clip(_SAFETY / root, _MOST_SHRINK, _MOST_GROWTH)
    return jnp.maximum(h * factor, jnp.where((h < wanted) & (factor >= 1), wanted, 0))

"""The model's rates and the constraint, as functions of the grid's states and the controls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import epiframe as ef
from epiframe_viability._grid import Array
from epiframe_viability._threads import for_rows


class Constants(NamedTuple):
    """The numbers that change without a new compile."""

    start: Any
    theta: Any
    limits: Any


@dataclass(frozen=True)
class Equations:
    """They take the grid's states and the controls; and perhaps the time and the other states."""

    system: ef.System
    on_grid: tuple[int, ...]
    controls: tuple[int, ...]
    constraint: Callable[..., Any]

    def _arguments(self, constants: Constants, x: jax.Array) -> tuple[Any, Any, Any]:
        d = len(self.on_grid)
        steered = d + max(len(self.controls), 1)
        y = _placed(constants.start, self.on_grid, x[:d])
        theta = _placed(constants.theta, self.controls, x[d:steered])
        if len(x) == steered:
            return 0.0, y, theta
        others = [i for i in range(len(y)) if i not in self.on_grid]
        return x[steered], _placed(y, others, x[steered + 1 :]), theta

    def rates(self, constants: Constants, x: jax.Array) -> jax.Array:
        return self.system.rhs(*self._arguments(constants, x))[np.array(self.on_grid)]

    def excess(self, constants: Constants, x: jax.Array) -> jax.Array:
        return self.constraint(constants.limits, *self._arguments(constants, x)).max()


def _placed(vector: jax.Array, places: Sequence[int], values: jax.Array) -> jax.Array:
    return vector.at[np.array(places)].set(values) if places else vector


class Field(NamedTuple):
    equations: Equations
    constants: Constants

    def __call__(self, points: Array) -> Array:
        """The rates and then the constraint, (d + 1, n), at `points`, (inputs, n)."""
        return np.array(
            for_rows(_both, [self.equations], [self.constants], [points.T]).T, order="C"
        )


def _both(equations: Equations, constants: Constants, x: jax.Array) -> jax.Array:
    return jax.numpy.append(equations.rates(constants, x), equations.excess(constants, x))

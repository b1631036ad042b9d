"""A model's events on flat arrays: when each fires, and what it does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe._errors import InputError
from epiframe._model._definition import event_title
from epiframe._model._equations import Equations
from epiframe._model._moments import picked
from epiframe._model._structure import Programs


class Events:
    """The events of a `System`, as `System.events`. Its length is their number.

    `theta` holds a parameter that events set at its present value. A solver carries that value in
    `y`, and has `epiframe.numerics.Triggers` do all the rest.

    Attributes:
        names: The name of each event, or None.
        held: The places in `theta` of the parameters that events set.
        owners: For each of `clocks`, the number of its event.
        at_start: Marks the events that fire at a start where their condition holds.
    """

    def __init__(self, equations: Equations, programs: Programs) -> None:
        self._declared = declared = equations.definition.events
        self._programs = programs
        self._rules = equations.rules
        self._clocks = equations.rules.clocks
        self._states = equations.states.size
        self._places = [equations.params.index(n).ravel() for n in equations.definition.held]
        self.names = tuple(event.name for event in declared)
        self.held = np.concatenate([np.empty(0, int), *self._places])
        self.owners = np.repeat(
            np.array(list(self._clocks), int), [len(at) for at, _ in self._clocks.values()]
        )
        self.at_start = np.array([bool(event.at_start) for event in declared], bool)
        clocks = [
            (k, [(m.places.start, len(m), m.names) for m in c]) for k, c in self._clocks.items()
        ]
        self._key = repr((self.names, self.held.tolist(), self.at_start.tolist(), clocks))

    def __len__(self) -> int:
        return len(self.names)

    def clocks(self, theta: Any) -> tuple[Any, Any]:
        """Each time that is given in `at`, and its period; 0 if it does not repeat.

        `theta` is a vector that JAX may trace, or a NumPy array with a row for each run.
        """
        xp = jnp if isinstance(theta, jax.Array) else np
        firsts = [theta[..., :0]]
        periods = [theta[..., :0]]
        for at, every in self._clocks.values():
            firsts.append(at.read(theta))
            periods.append(xp.zeros_like(firsts[-1]) + (every.read(theta) if len(every) else 0))
        return xp.concatenate(firsts, axis=-1), xp.concatenate(periods, axis=-1)

    def conditions(
        self, t: ArrayLike, y: ArrayLike, theta: ArrayLike, delayed: ArrayLike | None = None
    ) -> jax.Array:
        """For each event, 1 if it has a condition that holds, and else 0."""
        program: Any = self._programs.conditions
        return program(t, y, theta, np.zeros(0) if delayed is None else delayed)

    def effect(
        self,
        number: int,
        t: ArrayLike,
        y: ArrayLike,
        theta: ArrayLike,
        delayed: ArrayLike | None = None,
    ) -> tuple[jax.Array, jax.Array]:
        """The state, and the parameters at `held`, just after one event."""
        after = self._programs.effects[number](
            t, y, theta, np.zeros(0) if delayed is None else delayed
        )
        return after[: self._states], after[self._states :]

    def first_held(self, theta: Any) -> Any:
        """The values at `held` with which a run starts."""
        if not self._rules.derived:
            return picked(theta, self.held)
        values = self._rules.constants(theta, first=True)
        return picked(self._rules.layout.join(values), self.held)

    def with_held(self, theta: Any, values: Any) -> Any:
        """Parameter vectors, with these values at `held`."""
        if not self._places:
            return theta
        xp = jnp if isinstance(theta, jax.Array) or isinstance(values, jax.Array) else np
        parts = []
        done = taken = 0
        for places in self._places:
            parts += [theta[..., done : places[0]], values[..., taken : taken + len(places)]]
            done = places[-1] + 1
            taken += len(places)
        return xp.concatenate([*parts, theta[..., done:]], axis=-1)

    def _check(self, thetas: np.ndarray) -> None:
        """Refuse parameter vectors that give an event a period that is not positive."""
        for number, (_, every) in self._clocks.items():
            if len(every) and (least := every.read(thetas).min()) <= 0:
                raise InputError(
                    f"every= of {event_title(self._declared[number], number)} is {least:g}, but a "
                    "period must be positive."
                )

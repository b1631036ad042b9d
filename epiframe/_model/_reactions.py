"""A model's flows as single events, one for each element of each flow."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from epiframe._model._definition import ends, net, title
from epiframe._model._equations import Equations
from epiframe._model._structure import Programs, Structure
from epiframe._model._tracing import Frozen


class Reactions:
    """The flows of a `System`, as `System.reactions`, in the order of the stoichiometry's columns.

    Attributes:
        size: Their number.
        titles: What a message calls each.
        named: The place of each among `System.flows`, or -1.
        infections: Rows of an infected element, a reaction and the new infections that it makes.
    """

    def __init__(self, equations: Equations, programs: Programs, structure: Structure) -> None:
        self._equations = equations
        self._programs = programs
        self.titles: list[str] = []
        named: list[int] = []
        infections = [np.zeros((3, 0))]
        states = equations.states
        for flow, rate in zip(equations.definition.flows, structure.flows, strict=True):
            places = len(named) + np.arange(np.prod(rate.shape, dtype=int)).reshape(rate.shape)
            widest = equations._widest_end(flow).name
            at = (
                np.array(states.names)[states.index(widest)].flat if widest and rate.shape else None
            )
            self.titles += [
                title(flow) + (f", at {at[k]}" if at else "") for k in range(places.size)
            ]
            own = np.full(rate.shape, -1) if flow.name is None else equations.flows.index(flow.name)
            named += own.ravel().tolist()
            for target, count in net(flow).items():
                new = max(count, 0) * equations._infects(flow, target)
                entries = np.broadcast_arrays(states.index(target), places, new)
                infections.append(np.reshape(entries, (3, -1)))
        self.size = len(named)
        self.named = np.array(named, int)
        every = np.hstack(infections).T
        self.infections = every[every[:, 2] > 0]

    def rates(self, t: Any, y: Any, theta: Any, delayed: Any) -> jax.Array:
        """The rate of each, in amounts."""
        arguments = [jnp.asarray(x, float) for x in (t, y, theta, delayed)]
        (_, moving), counted = (
            frozen.unflatten(core.jaxpr_as_fun(frozen.program)(*arguments))[1]
            for frozen in (self._programs.rhs, self._programs.flow_rates)
        )
        remaining = iter(moving)
        named = dict(zip((field.name for field in self._equations.flows), counted, strict=True))
        flows = self._equations.definition.flows
        return jnp.concatenate(
            [jnp.ravel(next(remaining) if ends(f) else named[f.name]) for f in flows]
        )

    @cached_property
    def volumes(self) -> Frozen | None:
        """A function of `theta`: the volume of each element of the state. None if there is none."""
        equations = self._equations
        if all(state.volume is None for state in equations.definition.states.values()):
            return None

        def volumes(theta: jax.Array) -> tuple[jax.Array, None]:
            p = equations.rules.constants(theta)
            own: Any = {field.name: equations._volume(field.name, p) for field in equations.states}
            each = {
                f.name: jnp.full(f.shape, 1.0 if own[f.name] is None else own[f.name])
                for f in equations.states
            }
            return equations.states.join(each), None

        return Frozen(volumes, (equations.rules.size,))

"""A diffrax solver that fires events. Importing it imports diffrax.

`diffeqsolve` cannot end a step early. So a step is taken in two pieces, before and after an event,
and one that holds a second event is refused until the two lie in different steps.
"""

from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox
import jax
import jax.numpy as jnp
from jax import Array, lax

from epiframe.numerics import Triggers, beside
from epiframe_ode._diffrax_switches import TSIT5, OnTsit5, Switched


class _TwoPieces(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    split: Array
    pieces: dict[str, Array]
    last: Array
    """The state after any event at `t1`."""

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        later = beside(t0, 1) >= self.split
        dense = jax.tree.map(lambda both: jnp.where(later, both[1], both[0]), self.pieces)
        begin = jnp.where(later, self.split, self.t0)
        share = (t0 - begin) / jnp.where(begin < self.t1, self.t1 - begin, 1)
        inside = TSIT5.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate(share)
        return jnp.where(beside(t0, 1) >= self.t1, self.last, inside)


class Eventful(OnTsit5):
    """Its state is the agenda, and the modes of `switched` if the rates have switches."""

    interpolation_cls: ClassVar = _TwoPieces

    triggers: Triggers = equinox.field(static=True)
    switched: Switched | None
    agenda: Any
    """At the start."""
    rtol: Array
    atol: Array

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Array) -> Any:
        return self.agenda, self.switched and self.switched.init(terms, t0, t1, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Array,
        args: Array,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        def piece(start: tuple[Any, ...], _: None) -> Any:
            t, y, agenda, modes = start
            if self.switched:
                y1, error, dense, modes, _ = self.switched.step(terms, t, t1, y, args, modes, False)
            else:
                first = False, terms.vf(t, y, args)
                y1, error, dense, _, _ = TSIT5.step(terms, t, t1, y, args, first, False)
            path = TSIT5.interpolation_cls(t0=0.0, t1=1.0, **dense)
            tolerance = jnp.maximum(self.atol, agenda.floor) + self.rtol * jnp.maximum(
                abs(y), abs(y1)
            )

            def at(share: Array) -> tuple[Array, Array, Array]:
                along = jnp.where(
                    share == 1, y1 + (share - 1) * dense["k"][-1], path.evaluate(share)
                )
                return t + share * (t1 - t), along, args

            accepted = (abs(error) <= tolerance).all()
            found = self.triggers.review(agenda, at, t, t1 - t, tolerance, accepted)
            if self.switched:
                fresh = self.switched.init(terms, beside(found.t, 1), t1, found.y, args)
                fresh = fresh._replace(floor=modes.floor)
                modes = jax.tree.map(partial(jnp.where, found.fired), fresh, modes)
            # In the units of the whole step's tolerance, which `diffeqsolve` applies.
            error = abs(error) / tolerance
            return (found.t, found.y, found.agenda, modes), (found.t, found.share, error, dense)

        (_, y1, *state), pieces = lax.scan(piece, (t0, y0, *solver_state), length=2)
        ends, shares, errors, dense = pieces
        error = errors.max(axis=0) * (self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1)))
        # Once events have piled up, no step stands, and the run stalls.
        stands = (shares[1] == 1) & ~solver_state[0].piled_up
        error = lax.stop_gradient(jnp.where(stands, error, jnp.inf))
        info = {"split": ends[0], "pieces": dense, "last": y1}
        return y1, error, info, tuple(state), diffrax.RESULTS.successful

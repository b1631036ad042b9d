"""Tsit5 as a diffrax solver that locates switches on the state. Importing it imports diffrax."""

from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from epiframe.numerics import Switching

TSIT5: Any = diffrax.Tsit5(scan_kind="bounded")


class OnTsit5(diffrax.AbstractAdaptiveSolver):
    """A solver whose steps are made of those of `TSIT5`."""

    term_structure: ClassVar = diffrax.AbstractTerm

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: ArrayLike, y0: Array, args: Array) -> Array:
        return terms.vf(t0, y0, args)


class Switched(OnTsit5):
    """Its state is the modes. A step that passes an edge is refused, until one starts on it."""

    interpolation_cls: ClassVar = TSIT5.interpolation_cls

    switching: Switching = equinox.field(static=True)
    rtol: Array
    atol: Array
    blur: Array
    """Times closer than this count as one."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Array) -> Any:
        return self.switching.start(t0, y0, args)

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
        h = t1 - t0

        def attempt(start: tuple[Any, Array], _: None) -> Any:
            modes, y0 = start
            term: Any = diffrax.ODETerm(partial(self.switching.rates, modes))
            first = False, term.vf(t0, y0, args)
            y1, error, dense, _, _ = TSIT5.step(term, t0, t1, y0, args, first, False)
            path = TSIT5.interpolation_cls(t0=0.0, t1=1.0, **dense)
            tolerance = jnp.maximum(self.atol, modes.floor) + self.rtol * jnp.maximum(
                abs(y0), abs(y1)
            )

            def at(share: Array) -> tuple[Array, Array, Array]:
                return t0 + share * h, path.evaluate(share), args

            share, modes, y0 = self.switching.review(modes, at, h, tolerance, self.blur)
            return (modes, y0), (share, y1, jnp.where(abs(error) < modes.floor, 0, error), dense)

        # The second attempt has passed any switch that the first found at its start.
        (modes, _), attempts = lax.scan(attempt, (solver_state, y0), length=2)
        share, y1, error, dense = jax.tree.map(lambda both: both[1], attempts)
        # Several switches at one time are passed two to a step, in steps too short to matter.
        stands = (share == 1) | ((share == 0) & (h < 8 * self.blur))
        return y1, jnp.where(stands, error, jnp.inf), dense, modes, diffrax.RESULTS.successful

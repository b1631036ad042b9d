"""Switches on the state, for any solver that takes steps: located, crossed, or slid along.

A step sees each switch locked on one side, so that its rates are smooth, and the levels are then
watched along its dense output (Park and Barton, ACM Trans. Model. Comput. Simul. 6, 1996). A step
that passes an edge is cut short there. Where both sides lead back to an edge the path slides along
it, with the switch at the mean value that keeps it there (Utkin, Sliding Modes in Control and
Optimization, 1992). That is Filippov's solution wherever the rates are linear in the switch.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe._numerics._crossing import first_root, survey
from epiframe._numerics._levels import ROUNDING, Levels, Point
from epiframe._numerics._linear import solve_linear

# For the weights of a slide. One is enough, unless the switches that are slid along interact.
_NEWTON_STEPS = 7
# A switch is moved onto its edge by a straight line for at most this share of a step.
_LONGEST_SHIFT = 1e-4
# A slide ends once the weight of one side is this far below 0.
_WEIGHT_TOLERANCE = 1e-8
# A sliding path that is this many tolerances off its edge has been left behind by a jump of it.
_DRIFT = 1e3
# So has any other that starts a step this many tolerances past an edge.
_STALE = 4


class Modes(NamedTuple):
    """On which side of each switch a path is."""

    cells: Array
    sliding: Array
    """Along the lower edge of the cell."""
    resting: Array
    """On an edge since the start, where the switch has its own value."""
    anchors: Array
    """The level at which a slide began."""
    floor: Array
    """For each state that a switch has emptied, the absolute tolerance that rounding leaves it."""


class Switching:
    """The switches on the state in `rates(t, y, theta, ...)`. Make one with `Switching.of`.

    A solver calls `start`, takes each step with `rates`, and has `review` judge it.
    """

    def __init__(self, levels: Levels, identity: tuple[Any, ...]) -> None:
        self._identity = identity
        self._levels = levels
        self._locked = np.flatnonzero(levels.locked)

    @staticmethod
    def of(rates: Callable[..., Array], *sizes: int) -> "Switching | None":
        """For hashable `rates` of a time and vectors of these `sizes`; None without a switch."""
        return _switching(rates, sizes)

    def start(self, *point: Array) -> Modes:
        """The modes at the start of a path."""
        found = self._levels(None, None, *lax.stop_gradient(point))
        nowhere = np.zeros(len(found.cells), bool)
        on_edge = found.levels == jnp.where(self._levels.stairs, jnp.round(found.levels), 0)
        return Modes(
            found.cells, jnp.asarray(nowhere), on_edge, found.levels, jnp.zeros_like(point[1])
        )

    def gaps(self, *point: Array) -> Array:
        """For each switch, the level's distance from its nearest edge, with a sign."""
        levels = self._levels(None, None, *point).levels
        return levels - jnp.where(self._levels.stairs, jnp.round(levels), 0)

    def rates(self, modes: Modes, *point: Array) -> Array:
        """The rates with each switch in its mode."""
        return self._motion(modes, point)[0]

    def review(
        self,
        modes: Modes,
        at: Callable[[Array], Point],
        h: Array,
        tolerance: Array,
        blur: Any = 0.0,
    ) -> tuple[Array, Modes, Array]:
        """Judge a step of length `h` whose error was within `tolerance`, one for each state.

        `at(share)` gives the arguments of the rates along the step. Times closer than `blur`, or
        than rounding, count as one.

        Returns:
            A share, and the modes and the state that hold at the step's start. With 1 the step
            stands. With 0 a switch was passed at its start, so take it again. Otherwise take that
            share of it.
        """
        h, tolerance = lax.stop_gradient((h, tolerance))
        first, last = at(jnp.zeros(())), lax.stop_gradient(at(jnp.ones(())))
        blur = lax.stop_gradient(jnp.maximum(blur, ROUNDING * abs(first[0])))
        band, drift = self._bands(modes, lax.stop_gradient(first), last, tolerance, blur / h)

        def margins(share: Array) -> Array:
            found = self._margins(lax.stop_gradient(modes), lax.stop_gradient(at(share)))
            return jnp.where(drift, -1.0, found).ravel()

        found = survey(margins, band)

        def passed() -> tuple[Array, Modes, Array]:
            share, edge, farthest = first_root(margins, found, band)
            slopes = lax.stop_gradient(jax.jvp(at, (jnp.zeros(()),), (1 / h,))[1])
            stale = found.first[edge] < -_STALE * band[edge]
            crossed, y, inward = self._crossed(modes, edge, stale, first, slopes, h, blur)
            now = stale | ((farthest <= band[edge]) & ~inward) | (share * h <= blur)
            crossed, y = jax.tree.map(partial(jnp.where, now), (crossed, y), (modes, first[1]))
            return jnp.where(now, 0.0, jnp.minimum(share, 1 - ROUNDING)), crossed, y

        return lax.cond(
            found.beyond.any() & (h > blur), passed, lambda: (jnp.ones(()), modes, first[1])
        )

    def _motion(self, modes: Modes, point: Point) -> tuple[Array, Array]:
        """The rates, and for each switch that is slid along, the weight of its lower side."""
        plain = self._levels(modes.cells, modes.resting, *point).rates
        none = jnp.zeros(len(modes.cells))
        if not len(self._locked):
            return plain, none

        count = len(self._locked)  # The locked switches come first.
        on = modes.sliding[:count]

        def mixed(weights: Array) -> Array:
            every = jnp.concatenate([jnp.where(on, weights, 0), none[count:]])
            return self._levels.mixed(modes.cells, modes.resting, every, *point)

        def drift(weights: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            rates = mixed(weights)
            found = jnp.where(on, self._speeds(modes, point, 1.0, rates)[:count], weights), rates
            return found, found

        def newton(weights: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            (response, changes), (speeds, rates) = jax.jacfwd(drift, has_aux=True)(weights)
            step = solve_linear(response, speeds)
            return weights - jnp.where(jnp.isfinite(step), step, 0), (weights, rates, changes)

        def slide() -> tuple[Array, Array]:
            steps = lax.scan(newton, jnp.where(on, 0.5, 0), length=_NEWTON_STEPS)[1]
            weights, rates, changes = (each[-1] for each in steps)
            cancelled = abs(rates) < ROUNDING * abs(changes).sum(axis=1)
            return jnp.where(cancelled, 0, rates), jnp.concatenate([weights, none[count:]])

        return lax.cond(modes.sliding.any(), slide, lambda: (plain, none))

    def _speeds(
        self, modes: Modes, point: Point, clock: float, rates: Array, others: Sequence[Array] = ()
    ) -> Array:
        return self._levels.speeds(modes.cells, modes.resting, point, (clock, rates, *others))

    def _margins(self, modes: Modes, point: Point) -> Array:
        """How far the path is from leaving downwards and upwards, as two rows."""
        levels = self._levels(modes.cells, modes.resting, *point).levels
        weights = self._motion(modes, point)[1]
        sliding = jnp.stack([1 - weights, weights]) + 2 * _WEIGHT_TOLERANCE
        return jnp.where(modes.sliding, sliding, self._levels.margins(modes.cells, levels))

    def _bands(
        self, modes: Modes, first: Point, last: Point, tolerance: Array, blur: Array
    ) -> tuple[Array, Array]:
        """How well each margin is known; and the slides that are off their edge, by direction."""
        modes = lax.stop_gradient(modes)
        here, band = self._levels.bands(modes.cells, modes.resting, first, last, tolerance, blur)
        drift = modes.sliding & ((here - modes.anchors) * np.array([[-1], [1]]) > _DRIFT * band)
        return jnp.tile(jnp.where(modes.sliding, _WEIGHT_TOLERANCE, band), 2), drift

    def _crossed(
        self,
        modes: Modes,
        edge: Array,
        stale: Array,
        point: Point,
        slopes: Point,
        h: Array,
        blur: Array,
    ) -> tuple[Modes, Array, Array]:
        """The modes and the state past an edge, and whether the path is in fact moving off it."""
        count = len(modes.cells)
        k = edge % count
        own = np.arange(count) == k
        side = jnp.where(edge < count, -1.0, 1.0)
        t, y, *rest = point
        found = self._levels(modes.cells, modes.resting, *point)
        _, before, *others = slopes
        speed = lax.stop_gradient(self._speeds(modes, point, 1.0, before, others)[k])
        was_sliding = modes.sliding[k]

        # Moving the switch onto its edge also gives the derivative that its time brings.
        gap = self._levels.edges(modes.cells).ravel()[edge] - found.levels[k]
        glides = (side * speed > 0) & (abs(gap) <= abs(speed) * (_LONGEST_SHIFT * h + 2 * blur))
        glides &= ~was_sliding
        shift = jnp.where(glides, gap, 0) / jnp.where(glides, speed, 1)
        moved = y + shift * before
        emptied = glides & (before != 0) & (abs(moved) <= ROUNDING * abs(y))
        moved -= lax.stop_gradient(jnp.where(emptied, moved, 0))
        there = t + lax.stop_gradient(shift), moved, *rest

        jumped = stale & ~glides & ~was_sliding
        cell = modes.cells[k] + jnp.where(was_sliding, jnp.minimum(side, 0), side)
        cell = jnp.where(jumped & self._levels.stairs @ own, found.cells[k], cell)
        beyond = Modes(
            cells=jnp.where(own, cell, modes.cells),
            sliding=modes.sliding & ~own,
            resting=modes.resting & ~own,
            anchors=lax.stop_gradient(
                jnp.where(own, found.levels[k] + shift * speed, modes.anchors)
            ),
            floor=lax.stop_gradient(jnp.maximum(modes.floor, emptied * ROUNDING * abs(h * before))),
        )
        after = self.rates(beyond, *there)
        later = lax.stop_gradient(self._speeds(beyond, there, 1.0, after, others)[k])
        back = side * later < 0
        slides = own & self._levels.locked & back & ~jumped & ~was_sliding
        beyond = beyond._replace(
            cells=beyond.cells + (slides & (side < 0)), sliding=beyond.sliding | slides
        )
        weight = jnp.where(slides.any() & glides, later / (later - speed), 0)
        onward = jnp.where(emptied & slides.any(), 0, after + weight * (before - after))
        return beyond, moved - shift * onward, (side * speed < 0) & ~was_sliding


@lru_cache(maxsize=32)
def _switching(rates: Callable[..., Array], sizes: tuple[int, ...]) -> Switching | None:
    levels = Levels(rates, sizes)
    return Switching(levels, (rates, sizes)) if len(levels.stairs) else None

"""When the next switch on the time alone comes, to the last digit.

Interval arithmetic (Moore, Interval Analysis, 1966) shows that a stretch of time holds no switch,
and bisection closes in on one. While no switch and no landmark is passed, each operation is
monotone in each operand, so its values at the corners enclose it. No pulse is too short for this.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe._numerics._expression import Expression, compute, fold
from epiframe._numerics._switches import cell_of, has_stairs, level

_EPS = float(np.finfo(float).eps)
_TINY = 1e-300
# Two compilations of one formula may put its switch this many roundings apart.
_ROUNDINGS = 256
# An enclosure of x - x never narrows to 0. Below this share of the span, the ends alone decide.
_SHORTEST_ENCLOSED = 2.0**-17

# One value, or the least and the greatest.
_Range = tuple[Any, ...]


def beside(t: Array, side: int) -> Any:
    """Just before (`side` -1) or after (1) the time `t` of a jump: safely on that side of it."""
    return t + side * (_ROUNDINGS * _EPS * abs(t) + _TINY)


class SwitchTimes:
    """The `switches`, which read the inputs `time` and `theta` and no other."""

    def __init__(self, switches: Sequence[Expression], time: Expression, theta: Expression) -> None:
        self._switches = switches
        self._inputs = time, theta
        self._stairs = np.concatenate([np.full(s.shape, has_stairs(s)).ravel() for s in switches])

    def first(self, after: Array, end: Array, theta: Array) -> Array:
        """The first time past `after` and before `end`, or infinity; differentiable by `theta`."""
        after, end, fixed = lax.stop_gradient((beside(after, 1), end, theta))
        cells = self._cells((after,), fixed)[0]
        shortest = _SHORTEST_ENCLOSED * (end - after)

        def narrow(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            clear, width, changed = search
            ahead = jnp.minimum(clear + width, end)
            ahead = jnp.where(ahead < changed, ahead, clear + (changed - clear) / 2)
            differs = jnp.any(self._cells((ahead,), fixed)[0] != cells)
            enclosed = jnp.all(jnp.stack(self._cells((clear, ahead), fixed)) == cells)
            goes = ~differs & (enclosed | (ahead - clear <= shortest + 4 * _EPS * abs(ahead)))
            width = (ahead - clear) * jnp.where(goes, 2, 0.5)
            return jnp.where(goes, ahead, clear), width, jnp.where(differs, ahead, changed)

        def is_open(search: tuple[Array, Array, Array]) -> Array:
            clear, _, changed = search
            return (clear < end) & (changed - clear > 2 * _EPS * abs(clear) + _TINY)

        found = lax.while_loop(is_open, narrow, (after, end - after, jnp.array(jnp.inf)))[2]
        # The level that passes a cell's edge stays on it as the parameters change.
        t = jnp.minimum(found, end)
        passing = jnp.argmax(self._cells((t,), fixed)[0] != cells)
        value, slope = jax.jvp(
            lambda t: self._levels((t,), theta)[0][passing], (t,), (jnp.ones_like(t),)
        )
        slope = lax.stop_gradient(slope)
        moves = jnp.isfinite(value / slope)
        shift = jnp.where(moves, lax.stop_gradient(value) - value, 0) / jnp.where(moves, slope, 1)
        return jnp.where(found < end, t + shift, jnp.inf)

    def _cells(self, t: _Range, theta: Array) -> list[Array]:
        return [jnp.nan_to_num(cell_of(x, self._stairs)) for x in self._levels(t, theta)]

    def _levels(self, t: _Range, theta: Array) -> list[Array]:
        operands = [operand for switch in self._switches for operand in switch.operands]
        known = dict(zip(self._inputs, (t, (theta,)), strict=True))
        values = fold(operands, lambda part, x: _enclose(partial(compute, part), x), known)
        found = [
            _enclose(partial(level, switch), [values[operand] for operand in switch.operands])
            for switch in self._switches
        ]
        return [jnp.concatenate([ends[k] for ends in found]) for k in (0, -1)[: len(t)]]


def _enclose(function: Callable[[list[Any]], Any], operands: list[_Range]) -> _Range:
    corners: Any = itertools.product(*operands)
    # What has more operands than two only moves them about.
    if sum(len(ends) > 1 for ends in operands) > 2:
        corners = [[ends[k] for ends in operands] for k in (0, -1)]
    values = [function(list(corner)) for corner in corners]
    if len(values) == 1:
        return (values[0],)
    return reduce(jnp.minimum, values), reduce(jnp.maximum, values)

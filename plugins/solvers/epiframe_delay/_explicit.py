"""One step of the Dormand-Prince pair of orders 5 and 4, with its quartic dense output.

Dormand and Prince, J. Comput. Appl. Math. 6 (1980); the dense output is Shampine's, Math. Comp. 46
(1986). Where a lag is shorter than the step, the step is repeated on its own dense output
until that settles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epiframe.numerics import explicit_step
from epiframe_delay import _reading
from epiframe_delay._reading import Run, Step
from epiframe_delay._table import Array

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])


class _Tableau(NamedTuple):
    a_lower: list[np.ndarray]
    b_error: np.ndarray


# Written out, since importing diffrax for it would add a third to the time of a first result.
TABLEAU = _Tableau(
    [
        np.array([1 / 5]),
        np.array([3 / 40, 9 / 40]),
        np.array([44 / 45, -56 / 15, 32 / 9]),
        np.array([19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729]),
        np.array([9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656]),
        np.array([35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84]),
    ],
    np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]),
)

# The dense output is the cubic that matches value and slope at both ends, plus a multiple of
# s²(1 - s)² that raises it to order 4. The rows of DENSE give the powers 1 to 4 of s.
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
_FIRST = np.eye(7)[0]
_LAST = np.eye(7)[6]
_WHOLE = np.append(TABLEAU.a_lower[-1], 0)
DENSE = np.array(
    [
        _FIRST,
        3 * _WHOLE - 2 * _FIRST - _LAST + _BULGE,
        -2 * _WHOLE + _FIRST + _LAST - 2 * _BULGE,
        _BULGE,
    ]
)

MOST_PASSES = 8
# The passes stop when they change the dense output by this share of the tolerance.
SETTLED = 0.1
# At the tolerances in use, accuracy keeps h·|eigenvalue| well under 1 unless the system is stiff.
STIFF_STEP = 1.0


class Attempt(NamedTuple):
    """A step's outcome. `error` is in units of the tolerance, and infinite if it did not settle."""

    y: Array
    quartic: Array
    error: Array
    stiff: Array


Scale = Callable[[Array], Array]  # the tolerance of each state, given the state after the step


def combine(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, spelt out so that it fuses with the operations around it."""
    return jnp.sum(weights[..., None] * rows, axis=-2)


def attempt(run: Run, step: Step, guess: Array, scale: Scale) -> Attempt:
    readings = _reading.read_all(run, step, NODES)
    repeat = jnp.any(_reading.short_lags(run, step))

    def one_pass(carry: tuple) -> tuple:
        passes, _, last = carry

        def rates(reading: _reading.Reading, y: Array) -> Array:
            return _reading.rate(run, reading, y, last.quartic)

        found = explicit_step(TABLEAU, rates, readings, step.y, step.h, scale(step.y))
        quartic = jnp.concatenate([step.y[None], step.h * combine(DENSE, found.slopes)])
        change = combine(_SAMPLES, quartic - last.quartic)
        change, error = jax.lax.stop_gradient(
            [jnp.max(jnp.abs(x) / scale(found.y)) for x in (change, found.error)]
        )
        return passes + 1, change, Attempt(found.y, quartic, error, found.stiffness > STIFF_STEP)

    def unsettled(carry: tuple) -> Array:
        passes, change = carry[:2]
        # Two passes at least, for the derivatives, which can be wrong where the guess is right.
        return (passes == 0) | repeat & (passes < MOST_PASSES) & ((passes < 2) | (change > SETTLED))

    first = 0, jnp.inf, Attempt(step.y, guess, jnp.inf, False)
    _, change, found = jax.lax.while_loop(unsettled, one_pass, first)
    diverged = repeat & ~(change <= SETTLED)
    return found._replace(error=jnp.where(diverged, jnp.inf, found.error))


_SAMPLES = np.vander([1 / 3, 2 / 3, 1], 5, increasing=True)

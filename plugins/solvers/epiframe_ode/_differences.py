"""Numerical differentiation formulas of orders 1 to 5, as one kernel, for rates that never switch.

Shampine and Reichelt, SIAM J. Sci. Comput. 18 (1997). The past is a table of backward differences
at equal steps, which is redrawn when the step changes. One Jacobian serves until Newton's method
fails with it, so a step costs little more than two evaluations of the rates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import epiframe as ef
from epiframe.numerics import solve_linear

TIGHTER = 0.01
"""At one tolerance a step, a multistep method gathers more error than a Runge–Kutta method."""
LEAST_RTOL = 1e-13

_EPS = float(np.finfo(float).eps)
_SHORTEST_STEP = 1e-290
_FIRST_STEP = 1e-10
_NEWTON_STEPS = 4
_NEWTON_TOLERANCE = 0.05
# The inverse serves until the step has changed by this share.
_STALE = 0.3
_SAFETY = 0.8
# A change of step is not worth making for less.
_LEAST_GROWTH = 1.25

_HIGHEST = 5
_ROWS = np.arange(_HIGHEST + 3)
_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0, 0])
_GAMMA = np.append(0, np.cumsum(1 / _ROWS[1:]))
_ALPHA = (1 - _KAPPA) * _GAMMA
_ERROR = _KAPPA * _GAMMA + 1 / (_ROWS + 1)


class _State(NamedTuple):
    t: Array
    h: Array
    order: Array
    table: Array
    equal: Array
    """Steps since the last change of length or order."""
    jacobian: Array
    """With a row for each state that is read."""
    age: Array
    """Steps since the Jacobian was taken; -1 asks for a new one."""
    correction: Array
    """Takes the residual of the states that are read to Newton's step."""
    inverted_for: Array
    steps: Array
    status: Array
    rebound: Array


def integrate(
    rates: Any,
    read: int,
    times: Array,
    controls: Any,
    y0: Array,
    theta: Array,
    atol: Array,
    trough: Array,
) -> tuple[Array, ...]:
    """As the Runge–Kutta driver's, with time last. The rates read only the first `read` of `y`."""
    rhs = jax.jit(lambda y: rates(times[0], y, theta))
    rtol = jnp.maximum(TIGHTER * controls.rtol, LEAST_RTOL)

    def attempt(s: _State) -> _State:
        used = s.order >= _ROWS
        weights = jnp.stack([1.0 * used, used * _GAMMA / _pick(_ALPHA, s.order)])
        guess, past = weights @ s.table
        scale = atol * (rtol / controls.rtol) + rtol * jnp.maximum(abs(guess), abs(s.table[0]))
        c = s.h / _pick(_ALPHA, s.order)
        jacobian = lax.cond(s.age < 0, lambda: _jacobian(rhs, guess, read), lambda: s.jacobian)
        stale = (s.age < 0) | (abs(c / s.inverted_for - 1) > _STALE)
        correction = lax.cond(stale, lambda: _inverted(jacobian, c, scale), lambda: s.correction)
        inverted_for = jnp.where(stale, c, s.inverted_for)
        # Between what the slow modes need and what the fast ones do.
        relaxed = 2 / (1 + c / inverted_for)
        change, settled = _newton(
            lambda d: relaxed * (c * rhs(guess + d) - past - d), correction, scale
        )

        def size(x: Array, order: Array) -> Array:
            return _pick(_ERROR, order) * jnp.max(abs(x) / scale)

        error = jnp.where(settled, size(change, s.order), jnp.inf)
        accept = error <= 1
        table = lax.cond(accept, lambda: _advanced(s.table, change, s.order), lambda: s.table)

        def choose() -> tuple[Array, Array]:
            orders = s.order + np.array([-1, 0, 1])
            errors = [size(table[s.order], orders[0]), error, size(table[s.order + 2], orders[2])]
            factors = _SAFETY * jnp.stack(errors) ** (-1 / (orders + 1))
            factors = jnp.where((orders >= 1) & (orders <= _HIGHEST), factors, 0)
            factor = jnp.minimum(factors.max(), 10)
            worth = (factor > _LEAST_GROWTH) | (factor < _SAFETY * 1.1)
            return jnp.where(worth, orders[factors.argmax()], s.order), jnp.where(worth, factor, 1)

        def hold() -> tuple[Array, Array]:
            shorter = jnp.maximum(0.2, _SAFETY * error ** (-1 / (s.order + 1)))
            failed = jnp.where(settled, shorter, jnp.where(s.age > 0, 1, 0.5))
            return s.order, jnp.where(accept, 1, failed)

        order, factor = lax.cond(accept & (s.equal >= s.order), choose, hold)
        table = lax.cond(factor != 1, lambda: _redrawn(order, factor) @ table, lambda: table)
        t = jnp.where(accept, s.t + s.h, s.t)
        h = s.h * factor
        status = jnp.where(s.steps >= controls.max_steps, ef.Solution.MAX_STEPS, ef.Solution.OK)
        stalled = ~(h > 8 * _EPS * abs(t) + _SHORTEST_STEP)
        sunk = (s.rebound > 0) | (abs(table[0]) < trough)
        return _State(
            t,
            h,
            order,
            table,
            jnp.where(factor != 1, 0, s.equal + accept),
            jacobian,
            jnp.where(~settled & (s.age > 0), -1, jnp.maximum(s.age, 0) + accept),
            correction,
            inverted_for,
            s.steps + 1,
            jnp.where(stalled, ef.Solution.STALLED, status),
            jnp.where(sunk, jnp.maximum(s.rebound, abs(table[0]) + atol), 0),
        )

    def output(s: _State, t: Array) -> tuple[_State, Array]:
        s = lax.while_loop(lambda s: (s.t < t) & (s.status == ef.Solution.OK), attempt, s)
        terms = ((t - s.t) / s.h + _ROWS[:-1]) / _ROWS[1:]
        return s, (jnp.append(1, jnp.cumprod(terms)) * (s.order >= _ROWS)) @ s.table

    # The rates do not read the time, so it is counted from the start, where it is finest.
    elapsed = times[1:] - times[0]
    h = _FIRST_STEP * elapsed[-1]
    table = jnp.zeros((len(_ROWS), len(y0))).at[0].set(y0).at[1].set(h * rhs(y0))
    zero = jnp.zeros((), int)
    matrix = jnp.zeros((read, len(y0)))
    first = _State(0 * h, h, zero + 1, table, zero, matrix, zero - 1, matrix, h, zero, zero, 0 * y0)
    last, y = lax.scan(output, first, elapsed)
    path = jnp.concatenate([y0[None], y]).T
    return path, last.status, times[0] + last.t, last.table[0], last.rebound


def _pick(values: np.ndarray, order: Array) -> Array:
    return lax.dynamic_index_in_dim(values, order, keepdims=False, allow_negative_indices=False)


def _jacobian(rhs: Any, y: Array, read: int) -> Array:
    def column(k: Array) -> Array:
        return jax.jvp(rhs, (y,), (jnp.where(np.arange(len(y)) == k, 1.0, 0.0),))[1]

    found = lax.map(column, np.arange(read))
    return jnp.where(jnp.isfinite(found), found, 0)


def _inverted(jacobian: Array, c: Array, scale: Array) -> Array:
    """Scaling by the tolerances keeps the round-off of large states out of tiny ones."""
    read = len(jacobian)
    units = scale[:read] / scale[:read, None]
    matrix = np.eye(read) - c * jacobian[:, :read].T * units
    inverse = (solve_linear(matrix, np.eye(read)) / units).T
    return jnp.concatenate([inverse, c * inverse @ jacobian[:, read:]], axis=1)


def _newton(residual: Any, correction: Array, scale: Array) -> tuple[Array, Any]:
    read = len(correction)

    def improve(state: Any) -> Any:
        change, size, _, count = state
        left = residual(change)
        step = left[:read] @ correction + jnp.where(np.arange(len(left)) < read, 0, left)
        new = jnp.max(abs(step) / scale)
        rate = jnp.where(count, new / size, 0.9)
        return change + step, new, jnp.where(rate < 1, new * rate / (1 - rate), jnp.nan), count + 1

    def unsettled(state: Any) -> Array:
        return (state[2] > _NEWTON_TOLERANCE) & (state[3] < _NEWTON_STEPS)

    change, size, left, _ = lax.while_loop(unsettled, improve, (0 * scale, 1.0, jnp.inf, 0))
    return change, (left <= _NEWTON_TOLERANCE) | (size < _NEWTON_TOLERANCE)


def _advanced(table: Array, change: Array, order: Array) -> Array:
    """The differences one step on, from the `change` that corrected the prediction."""
    row, column = _ROWS[:, None], _ROWS
    sums = (row <= column) & (column <= order)
    matrix = 1.0 * sums - ((row == order + 2) & (column == order + 1))
    return matrix @ table + jnp.where(row <= order + 2, change, 0)


def _redrawn(order: Array, factor: Array) -> Array:
    """Takes the differences at one length of step to those at `factor` times that."""

    def values(factor: Any) -> Any:
        terms = (_ROWS[1:, None] - 1 - factor * _ROWS) / _ROWS[1:, None]
        return jnp.concatenate([np.ones((1, len(_ROWS))), jnp.cumprod(terms, axis=0)])

    used = (order >= _ROWS) & (order >= _ROWS[:, None])
    return (jnp.where(used, values(factor), 0) @ jnp.where(used, values(1.0), 0)).T

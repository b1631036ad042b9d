"""The adaptive loop round diffrax's tableaus and interpolants, written so that it fuses.

`diffrax.diffeqsolve` carries run-time checks that keep XLA from emitting one kernel, and costs
five times as much on small models. This loop lands on each jump. An explicit method interpolates
the output times; the implicit one, whose interpolant has only order 3, steps to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import epiframe as ef
from epiframe.numerics import explicit_step, next_step_size
from epiframe_ode._implicit import implicit_step

_EPS = float(np.finfo(float).eps)
# A step with h·|λ| above this is held back by stability, not by accuracy.
_STABILITY_LIMITED = 1.5
# After this many such steps, a run that would need this many more goes to a stiff solver.
_STIFF_EVIDENCE = 200
_STIFF_STEPS_LEFT = 50_000


class _State(NamedTuple):
    t: Any
    y: Any
    slope: Any
    h: Any
    t_last: Any
    y_last: Any
    increments: Any
    steps: Any
    stiff_steps: Any
    status: Any
    rebound: Any


def integrate(
    method: str, rates: Any, times: Any, controls: Any, y0: Any, theta: Any, atol: Any, trough: Any
) -> tuple[Any, ...]:
    """One run: the path at `times`, its status, where it stopped, and its `Solution.rebound`."""
    import diffrax

    solver = getattr(diffrax, method)()
    tableau = solver.tableau
    order = solver.order(None)
    implicit = tableau.a_diagonal is not None
    rtol, max_step, max_steps, may_yield = controls
    jumps = rates.system.jumps(theta)
    start = times[0]
    end = times[-1]
    rhs = jax.jit(lambda t, y: rates(t, y, theta))

    def attempt(s: _State, t_out: Any) -> _State:
        jump = jnp.min(jnp.where(jumps > s.t, jumps, jnp.inf), initial=jnp.inf)
        stop = jnp.minimum(jump, t_out if implicit else end)
        lands = s.t + 1.01 * s.h >= stop
        t = jnp.where(lands, stop, s.t + s.h)
        h = t - s.t
        latest = _beside(jnp.minimum(jump, 1e300), -1)

        def f(c: Any, y: Any) -> Any:
            return rhs(jnp.minimum(s.t + c * h, latest), y)

        scale = lax.stop_gradient(atol + rtol * jnp.abs(s.y) + rtol * jnp.abs(h * s.slope))
        if implicit:
            y, slopes, error, stiffness = implicit_step(tableau, f, s.y, s.slope, h, scale)
        else:
            nodes = np.append(0, tableau.c)
            y, slopes, error, stiffness = explicit_step(tableau, f, nodes, s.y, h, scale, s.slope)
        errors = jnp.abs(error) / (atol + rtol * jnp.maximum(jnp.abs(s.y), jnp.abs(y)))
        error = jnp.max(jnp.where(jnp.isfinite(errors + y), errors, jnp.inf))
        accept = error <= 1
        h_next = jnp.minimum(next_step_size(h, s.h * lands, error, order), max_step)
        slope = slopes[-1]
        if jumps.size:
            slope = lax.cond(t == jump, lambda: rhs(_beside(t, 1), y), lambda: slope)

        limited = accept & (stiffness > _STABILITY_LIMITED)
        stiff = limited & (s.stiff_steps > _STIFF_EVIDENCE) & (end - t > _STIFF_STEPS_LEFT * h)
        status = jnp.where(may_yield & stiff, ef.Solution.STIFF, ef.Solution.OK)
        status = jnp.where(s.steps >= max_steps, ef.Solution.MAX_STEPS, status)
        # A shorter step could round back to its old length when it is cut, for ever.
        stalled = ~(h_next > 8 * _EPS * jnp.abs(s.t) + 1e-290)
        status = jnp.where(stalled, ef.Solution.STALLED, status)
        new = (jnp.where(accept, a, b) for a, b in zip((t, y, slope), s, strict=False))
        counts = s.steps + 1, s.stiff_steps + limited
        sunk = (s.rebound > 0) | (abs(s.y) < trough)
        rebound = lax.stop_gradient(jnp.where(sunk, jnp.maximum(s.rebound, abs(s.y) + atol), 0))
        return _State._make((*new, h_next, s.t, s.y, h * slopes, *counts, status, rebound))

    def output(s: _State, t: Any) -> tuple[_State, Any]:
        s = lax.while_loop(
            lambda s: (s.t < t) & (s.status == ef.Solution.OK), lambda s: attempt(s, t), s
        )
        if implicit:
            return s, s.y
        path = solver.interpolation_cls(t0=s.t_last, t1=s.t, y0=s.y_last, y1=s.y, k=s.increments)
        return s, path.evaluate(t)

    slope = rhs(_beside(start, 1), y0)
    h = lax.stop_gradient(jnp.minimum(_first_step(y0, slope, end - start), max_step))
    increments = jnp.zeros((len(tableau.c) + 1, len(y0)))
    zero = jnp.zeros((), int)
    first = _State(start, y0, slope, h, start, y0, increments, zero, zero, zero, jnp.zeros(len(y0)))
    last, y = lax.scan(output, first, times[1:])
    return jnp.concatenate([y0[None], y]), last.status, last.t, last.y, last.rebound


def _beside(t: Any, side: int) -> Any:
    """Just to one side of `t`, so that a step sees only its own side of a jump."""
    return t + side * (_EPS * jnp.abs(t) + 1e-300)


def _first_step(y: Any, slope: Any, span: Any) -> Any:
    """A hundredth of the time in which the state would change by its own size."""
    natural = jnp.max(jnp.abs(y)) / jnp.max(jnp.abs(slope))
    return 0.01 * jnp.where((natural > 1e-6 * span) & (natural < span), natural, 1e-4 * span)

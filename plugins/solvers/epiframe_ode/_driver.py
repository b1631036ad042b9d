"""The adaptive loop round diffrax's tableaus and interpolants, written so that it fuses.

`diffrax.diffeqsolve` carries run-time checks that keep XLA from emitting one kernel, and costs
five times as much on small models. This loop lands on each jump and each switch. An explicit method
interpolates the output times; the implicit one, whose interpolant has only order 3, steps to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import epiframe as ef
from epiframe.numerics import Switching, beside, explicit_step, next_step_size
from epiframe_ode._implicit import implicit_step

_EPS = float(np.finfo(float).eps)
# A step with h·|λ| above this is held back by stability, not by accuracy.
_STABILITY_LIMITED = 1.5
# After this many such steps, a run that would need this many more goes to a stiff solver.
_STIFF_EVIDENCE = 200
_STIFF_STEPS_LEFT = 50_000
# A step may be this much longer than was asked, to land somewhere.
_STRETCH = 1.01
# Stand-ins for a time that never comes and for the shortest step, safe from overflow and underflow.
_NEVER = 1e300
_SHORTEST_STEP = 1e-290
# The first step, as a share of the state's own time scale, which is trusted down to a share of the
# span; and otherwise as a share of the span.
_FIRST_STEP = 0.01
_SHORTEST_TIME_SCALE = 1e-6
_BLIND_FIRST_STEP = 1e-6


class Controls(NamedTuple):
    """What all runs of a batch share, beside the times; see `Problem`."""

    rtol: Any
    max_step: Any
    max_steps: Any
    may_yield: Any


class _State(NamedTuple):
    t: Array
    y: Array
    slope: Array
    h: Array
    last: tuple[Array, Array, Array]
    """The time and state that the last step left, and its stages' increments."""
    window: tuple[Array, Array]
    """The jumps before and after `t`."""
    modes: Any
    steps: Array
    stiff_steps: Array
    status: Array
    rebound: Array


def integrate(
    method: str,
    rates: Any,
    times: Array,
    controls: Controls,
    y0: Array,
    theta: Array,
    atol: Array,
    trough: Array,
) -> tuple[Array, ...]:
    """One run: the path at `times`, its status, where it stopped, and its `Solution.rebound`."""
    run = _Run(method, rates, times, controls, theta, atol, trough)
    last, y = lax.scan(run.output, run.first(y0), times[1:])
    return jnp.concatenate([y0[None], y]), last.status, last.t, last.y, last.rebound


class _Run:
    def __init__(
        self,
        method: str,
        rates: Any,
        times: Array,
        controls: Controls,
        theta: Array,
        atol: Array,
        trough: Array,
    ) -> None:
        import diffrax

        self.solver = getattr(diffrax, method)()
        self.implicit = self.solver.tableau.a_diagonal is not None
        self.system = rates.system
        self.start = times[0]
        self.end = times[-1]
        self.controls = controls
        self.theta = theta
        self.atol = atol
        self.trough = trough
        self.has_jumps = not self.system.autonomous or self.system.jumps(theta).size
        self.switching = None
        if any(switch.on_state for switch in self.system.structure.switches):
            self.switching = Switching.of(rates, len(atol), len(theta))
        switching: Any = self.switching
        self.rhs = jax.jit(
            lambda modes, t, y: switching.rates(modes, t, y, theta) if modes else rates(t, y, theta)
        )

    def first(self, y0: Array) -> _State:
        t = beside(self.start, 1)
        modes = self.switching and self.switching.start(t, y0, self.theta)
        slope = self.rhs(None, t, y0)
        h = jnp.minimum(_first_step(y0, slope, self.end - self.start), self.controls.max_step)
        last = self.start, y0, jnp.zeros((len(self.solver.tableau.c) + 1, len(y0)))
        zero = jnp.zeros((), int)
        counts = zero, zero, zero, jnp.zeros(len(y0))
        return _State(
            self.start,
            y0,
            slope,
            lax.stop_gradient(h),
            last,
            self._window(self.start),
            modes,
            *counts,
        )

    def output(self, s: _State, t: Array) -> tuple[_State, Array]:
        s = lax.while_loop(
            lambda s: (s.t < t) & (s.status == ef.Solution.OK), lambda s: self._attempt(s, t), s
        )
        if self.implicit:
            return s, s.y
        t0, y0, increments = s.last
        return s, self.solver.interpolation_cls(
            t0=t0, t1=s.t, y0=y0, y1=s.y, k=increments
        ).evaluate(t)

    def _window(self, t: Array) -> tuple[Array, Array]:
        return t, self.system.next_jump(t, self.end, self.theta)

    def _clock(self, s: _State, t: Array) -> Array:
        """`t`, kept on the step's own side of the jumps at its ends."""
        if not self.has_jumps:
            return t
        earliest, latest = beside(s.window[0], 1), beside(jnp.minimum(s.window[1], _NEVER), -1)
        return jnp.where(t < earliest, earliest, jnp.where(t > latest, latest, t))

    def _step(self, s: _State, h: Array, atol: Array) -> tuple[Array, Array, Array, Array]:
        def f(c: Any, y: Array) -> Array:
            return self.rhs(s.modes, self._clock(s, s.t + c * h), y)

        tableau = self.solver.tableau
        scale = lax.stop_gradient(atol + self.controls.rtol * (jnp.abs(s.y) + jnp.abs(h * s.slope)))
        if self.implicit:
            return implicit_step(
                tableau, f, s.y, f(0.0, s.y) if self.switching else s.slope, h, scale
            )
        slope = None if self.switching else s.slope
        return explicit_step(tableau, f, np.append(0, tableau.c), s.y, h, scale, slope)

    def _attempt(self, s: _State, t_out: Array) -> _State:
        stop = jnp.minimum(s.window[1], t_out if self.implicit else self.end)
        lands = s.t + _STRETCH * s.h >= stop
        t = jnp.where(lands, stop, s.t + s.h)
        h = t - s.t
        atol = jnp.maximum(self.atol, s.modes.floor) if self.switching else self.atol
        y, slopes, error, stiffness = self._step(s, h, atol)
        tolerance = atol + self.controls.rtol * jnp.maximum(jnp.abs(s.y), jnp.abs(y))
        errors = jnp.abs(error) / tolerance
        error = jnp.max(jnp.where(jnp.isfinite(errors + y), errors, jnp.inf))
        accept = error <= 1
        h_next = next_step_size(h, s.h * lands, error, self.solver.order(None))
        s = s._replace(last=(s.t, s.y, h * slopes))
        if self.switching:
            share, modes, before = self._review(s, h, y, tolerance, accept)
            h_next = jnp.where(
                share < 1, lax.stop_gradient(jnp.where(share > 0, share, 1) * h), h_next
            )
            accept &= share == 1
            s = s._replace(modes=modes, y=before)
        s = self._counted(s, accept & (stiffness > _STABILITY_LIMITED), h, h_next)
        t, y, slope = (
            jnp.where(accept, a, b) for a, b in zip((t, y, slopes[-1]), s[:3], strict=True)
        )
        s = s._replace(t=t, y=y, slope=slope, h=jnp.minimum(h_next, self.controls.max_step))
        if not self.has_jumps:
            return s

        def past_jump() -> tuple[Array, tuple[Array, Array]]:
            # With switches on the state, each step finds its own first slope.
            return slope if self.switching else self.rhs(None, beside(t, 1), y), self._window(t)

        slope, window = lax.cond(t >= s.window[1], past_jump, lambda: (s.slope, s.window))
        return s._replace(slope=slope, window=window)

    def _review(
        self, s: _State, h: Array, y: Array, tolerance: Array, accept: Array
    ) -> tuple[Array, Any, Array]:
        switching: Any = self.switching
        path = self.solver.interpolation_cls(t0=0.0, t1=1.0, y0=s.y, y1=y, k=s.last[2])

        def at(share: Array) -> tuple[Array, Array, Array]:
            return self._clock(s, s.t + share * h), path.evaluate(share), self.theta

        return lax.cond(
            accept,
            lambda: switching.review(s.modes, at, h, tolerance),
            lambda: (jnp.ones(()), s.modes, s.y),
        )

    def _counted(self, s: _State, limited: Array, h: Array, h_next: Array) -> _State:
        """The state with one more attempt on its record."""
        stiff = (
            limited & (s.stiff_steps > _STIFF_EVIDENCE) & (self.end - s.t > _STIFF_STEPS_LEFT * h)
        )
        status = jnp.where(self.controls.may_yield & stiff, ef.Solution.STIFF, ef.Solution.OK)
        status = jnp.where(s.steps >= self.controls.max_steps, ef.Solution.MAX_STEPS, status)
        # A shorter step could round back to its old length when it is cut, for ever.
        stalled = ~(h_next > 8 * _EPS * jnp.abs(s.t) + _SHORTEST_STEP)
        sunk = (s.rebound > 0) | (abs(s.y) < self.trough)
        if self.switching:  # A state that a switch has emptied is known to be 0.
            sunk &= s.modes.floor == 0
        return s._replace(
            steps=s.steps + 1,
            stiff_steps=s.stiff_steps + limited,
            status=jnp.where(stalled, ef.Solution.STALLED, status),
            rebound=lax.stop_gradient(
                jnp.where(sunk, jnp.maximum(s.rebound, abs(s.y) + self.atol), 0)
            ),
        )


def _first_step(y: Array, slope: Array, span: Array) -> Array:
    """A share of the time in which the state would change by its own size."""
    natural = jnp.max(jnp.abs(y)) / jnp.max(jnp.abs(slope))
    trusted = (natural > _SHORTEST_TIME_SCALE * span) & (natural < span)
    return jnp.where(trusted, _FIRST_STEP * natural, _BLIND_FIRST_STEP * span)

"""The adaptive loop round a Runge–Kutta method, written so that it compiles to one kernel.

`diffrax.diffeqsolve` carries run-time checks that only XLA can compile, and costs many times as
much on small models. This loop lands on each jump, switch and event. An explicit
method interpolates the output times; the implicit one, whose interpolant has only order 3, steps to
them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import epiframe as ef
from epiframe.numerics import Switching, Triggers, beside, explicit_step, next_step_size
from epiframe_ode import _methods
from epiframe_ode._implicit import implicit_step

_EPS = float(np.finfo(float).eps)
# A step with h·|λ| above this is held back by stability, not by accuracy.
_STABILITY_LIMITED = 1.5
# After this many such steps, a run that would need this many more goes to a stiff solver.
_STIFF_EVIDENCE = 200
_STIFF_STEPS_LEFT = 50_000
# A step may be this much longer than was asked, to land somewhere.
_STRETCH = 1.01
# An implicit step is interpolated to an event only within this share of either end.
_NEAR_END = 1e-3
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
    aim: Any
    """With events, the time and state at that step's end, which the run may not have reached."""
    agenda: Any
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
    """One run: the path at `times`, its status, where it stopped, its rebound, its events."""
    run = _Run(method, rates, times, controls, theta, atol, trough)
    first = run.first(y0)

    def time(k: Array) -> Array:
        return lax.dynamic_index_in_dim(times, k, keepdims=False, allow_negative_indices=False)

    # Steps are the outer loop, so that runs side by side take theirs together.
    def step(state: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        s = run.attempt(state[0], time(state[1]))

        def write(written: tuple[Array, Array]) -> tuple[Array, Array]:
            k, path = written
            row = run.output(s, time(k))
            return k + 1, lax.dynamic_update_index_in_dim(
                path, row, k, 0, allow_negative_indices=False
            )

        return s, *lax.while_loop(
            lambda x: (x[0] < len(times)) & (time(x[0]) <= s.t), write, state[1:]
        )

    def going(state: tuple[_State, Array, Array]) -> Array:
        return (state[1] < len(times)) & (state[0].status == ef.Solution.OK)

    path = jnp.broadcast_to(first.y, (len(times), len(y0)))
    last, _, path = lax.while_loop(going, step, (first, jnp.ones((), int), path))
    return path, last.status, last.t, last.y, last.rebound, last.agenda and last.agenda.times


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
        self.solver = _methods.method(method)
        self.implicit = self.solver.tableau.a_diagonal is not None
        self.system = rates.system
        self.start = times[0]
        self.end = times[-1]
        self.controls = controls
        self.theta = theta
        self.atol = atol
        self.trough = trough
        self.has_jumps = not self.system.autonomous or self.system.jumps(theta).size
        # A jump may lie at the end. Smooth rates are read past it, as Kværnø's stages need.
        jumps = self.system.jumps(theta).size or any(
            s.on_time for s in self.system.structure.switches
        )
        self.wall = self.end if jumps else _NEVER
        self.switching = None
        if any(switch.on_state for switch in self.system.structure.switches):
            self.switching = Switching.of(rates, len(atol), len(theta))
        self.triggers: Any = Triggers.of(rates, len(atol), len(theta))
        switching: Any = self.switching
        self.rhs = jax.jit(
            lambda modes, t, y: switching.rates(modes, t, y, theta) if modes else rates(t, y, theta)
        )

    def first(self, y0: Array) -> _State:
        t = beside(self.start, 1)
        agenda = None
        zero = status = jnp.zeros((), int)
        if self.triggers:
            agenda, y0 = self.triggers.start(self.start, y0, self.theta)
            status = jnp.where(agenda.piled_up, ef.Solution.PILED_UP, status)
        modes = self.switching and self.switching.start(t, y0, self.theta)
        slope = self.rhs(None, t, y0)
        h = jnp.minimum(_first_step(y0, slope, self.end - self.start), self.controls.max_step)
        last = self.start, y0, jnp.zeros((len(self.solver.tableau.c) + 1, len(y0)))
        counts = zero, zero, status, jnp.zeros(len(y0))
        return _State(
            self.start,
            y0,
            slope,
            lax.stop_gradient(h),
            last,
            agenda and last[:2],
            agenda,
            self._window(self.start),
            modes,
            *counts,
        )

    def output(self, s: _State, t: Array) -> Array:
        """The state at a time within the last step."""
        y = s.y
        if not self.implicit:
            t0, y0, increments = s.last
            t1, y1 = s.aim or (s.t, s.y)
            y = self.solver.along((t - t0) / jnp.where(t1 == t0, 1, t1 - t0), y0, y1, increments)
        if self.triggers:  # At an event's time, this is the value after it.
            y = jnp.where(s.t <= beside(t, 1), s.y + (t - s.t) * s.slope, y)
        return y

    def _window(self, t: Array) -> tuple[Array, Array]:
        return t, self.system.next_jump(t, self.end, self.theta)

    def _clock(self, s: _State, t: Array) -> Array:
        """`t`, kept on the step's own side of the jumps at its ends."""
        if not self.has_jumps:
            return t
        earliest, latest = beside(s.window[0], 1), beside(jnp.minimum(s.window[1], self.wall), -1)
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

    def attempt(self, s: _State, t_out: Array) -> _State:
        stop = jnp.minimum(s.window[1], t_out if self.implicit else self.end)
        stop = jnp.minimum(stop, s.agenda.due) if self.triggers else stop
        lands = s.t + _STRETCH * s.h >= stop
        t = jnp.where(lands, stop, s.t + s.h)
        h = t - s.t
        atol = jnp.maximum(self.atol, self._floor(s)) if s.modes or s.agenda else self.atol
        y, slopes, error, stiffness = self._step(s, h, atol)
        tolerance = atol + self.controls.rtol * jnp.maximum(jnp.abs(s.y), jnp.abs(y))
        errors = jnp.abs(error) / tolerance
        error = jnp.max(jnp.where(jnp.isfinite(errors + y), errors, jnp.inf))
        accept = error <= 1
        h_next = next_step_size(h, s.h * lands, error, self.solver.order)
        s = s._replace(last=(s.t, s.y, h * slopes))
        if self.switching:
            share, modes, before = self._review(s, h, y, tolerance, accept)
            h_next = jnp.where(
                share < 1, _shortened(h, jnp.where(share > 0, share, 1), lands), h_next
            )
            accept &= share == 1
            s = s._replace(modes=modes, y=before)
        slope = slopes[-1]
        if self.triggers:
            s = s._replace(aim=(t, y))
            found = self._events(s, h, tolerance, accept)
            if self.implicit:  # Its interpolant is good only near the ends, so end near the event.
                rough = (found.share > _NEAR_END) & (found.share < 1 - _NEAR_END)
                h_next = jnp.where(
                    rough, _shortened(h, found.share * (1 + _NEAR_END / 2), lands), h_next
                )
                accept &= ~rough
        s = self._counted(s, accept & (stiffness > _STABILITY_LIMITED), h, h_next)
        t, y, slope = (jnp.where(accept, a, b) for a, b in zip((t, y, slope), s[:3], strict=True))
        s = s._replace(t=t, y=y, slope=slope, h=jnp.minimum(h_next, self.controls.max_step))
        if self.triggers:
            s = s._replace(agenda=jax.tree.map(partial(jnp.where, accept), found.agenda, s.agenda))
            s = lax.cond(
                accept & (found.fired | (found.share < 1)), self._after, lambda s, _: s, s, found
            )
            t, y, slope = s[:3]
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
        return lax.cond(
            accept,
            lambda: switching.review(s.modes, self._along(s, h, y), h, tolerance),
            lambda: (jnp.ones(()), s.modes, s.y),
        )

    def _along(self, s: _State, h: Array, y: Array) -> Callable[[Array], tuple[Array, ...]]:
        """The arguments of the rates at a share of the step that ends in `y`."""
        return lambda share: (
            self._clock(s, s.t + share * h),
            jnp.where(
                share == 1,
                y + (share - 1) * s.last[2][-1],
                self.solver.along(share, s.y, y, s.last[2]),
            ),
            self.theta,
        )

    def _events(self, s: _State, h: Array, tolerance: Array, accept: Array) -> Any:
        at = self._along(s, h, s.aim[1])
        return self.triggers.review(s.agenda, at, s.t, h, tolerance, accept)

    def _after(self, s: _State, found: Any) -> _State:
        """The state where an event has ended the step."""
        t = beside(found.t, 1)
        modes = s.modes
        if self.switching:
            fresh = self.switching.start(t, found.y, self.theta)._replace(floor=modes.floor)
            modes = jax.tree.map(partial(jnp.where, found.fired), fresh, modes)
        status = jnp.where(found.agenda.piled_up, ef.Solution.PILED_UP, s.status)
        # What an event raises from a trough has not regrown from error.
        rebound = jnp.where((abs(s.y) < self.trough) & (abs(found.y) > self.trough), 0, s.rebound)
        slope = self.rhs(None, t, found.y)
        return s._replace(
            t=found.t, y=found.y, slope=slope, modes=modes, status=status, rebound=rebound
        )

    def _floor(self, s: _State) -> Array:
        """The least absolute tolerance of each state that a switch or an event has emptied."""
        return sum((part.floor for part in (s.modes, s.agenda) if part), jnp.zeros(()))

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
        if s.modes or s.agenda:  # A state that has been emptied is known to be 0.
            sunk &= self._floor(s) == 0
        return s._replace(
            steps=s.steps + 1,
            stiff_steps=s.stiff_steps + limited,
            status=jnp.where(stalled, ef.Solution.STALLED, status),
            rebound=lax.stop_gradient(
                jnp.where(sunk, jnp.maximum(s.rebound, abs(s.y) + self.atol), 0)
            ),
        )


def _shortened(h: Array, share: Array, landed: Array) -> Array:
    """A share of a step, or half of it where that would be stretched back to land again."""
    return lax.stop_gradient(
        h * jnp.where(landed & (share < 1) & (_STRETCH * share >= 1), 0.5, share)
    )


def _first_step(y: Array, slope: Array, span: Array) -> Array:
    """A share of the time in which the state would change by its own size."""
    natural = jnp.max(jnp.abs(y)) / jnp.max(jnp.abs(slope))
    trusted = (natural > _SHORTEST_TIME_SCALE * span) & (natural < span)
    return jnp.where(trusted, _FIRST_STEP * natural, _BLIND_FIRST_STEP * span)

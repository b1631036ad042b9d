"""One run with chance, as one kernel: Gillespie's direct method (J. Phys. Chem. 81, 1977).

With leaps, the same loop fires the critical reactions, and leaps over the others meanwhile.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import epiframe as ef
from epiframe.numerics import beside
from epiframe_stochastic import _leap, _waiting
from epiframe_stochastic._agenda import Events
from epiframe_stochastic._network import Network
from epiframe_stochastic._random import Generator, exponential, seeded, uniform

NEGATIVE, EMPTY, BY_EVENT = 10, 11, 12
"""Statuses of our own, beside those of `Solution`."""
# A rate this far below 0, as a share of all the rates at the start and now, is round-off.
_ROUND_OFF = 1e-12
# Jumps are looked for this far ahead at first, and then this many times the time so far.
_FIRST_WINDOW = 1000.0
_WINDOWS = 4.0


class Controls(NamedTuple):
    """What all the runs of a batch share."""

    times: Any
    tolerance: Any
    max_step: Any
    max_steps: Any
    peak_of: Any
    """Weights of the states, if an outbreak is followed."""


class Found(NamedTuple):
    y: Any
    """With the time last."""
    delayed: Any
    status: Any
    t_stop: Any
    culprit: Any
    """The reaction or the count that a status of our own is about."""
    event_times: Any
    course: Any


class _State(NamedTuple):
    t: Array
    counts: Array
    generator: Generator
    left: Array
    h: Array
    wall: Array
    """The next jump of the rates."""
    agenda: Any
    course: Any
    steps: Array
    status: Array
    culprit: Array


def run(
    network: Network,
    leaps: bool,
    controls: Controls,
    counts: Array,
    theta: Array,
    seed: Array,
    quiet_after: Array,
) -> Found:
    """An outbreak is over once nobody carries the infection, but not before `quiet_after`."""
    own = _Run(network, leaps, controls, theta)
    times = controls.times

    def time(k: Array) -> Array:
        return lax.dynamic_index_in_dim(times, k, keepdims=False, allow_negative_indices=False)

    def written(record: Any, counts: Array, before: Array) -> Any:
        def write(record: Any) -> Any:
            k, path = record
            return k + 1, lax.dynamic_update_index_in_dim(
                path, counts, k, 0, allow_negative_indices=False
            )

        return lax.while_loop(lambda x: (x[0] < len(times)) & (time(x[0]) < before), write, record)

    def step(state: Any) -> Any:
        s, record = state
        record = written(record, s.counts, beside(s.t, 1)) if leaps else record
        wait, singly, rates = own.waited(s, time(record[0]) if leaps else times[-1])
        if not leaps:  # An output at an event's time holds the value after it.
            record = written(record, s.counts, beside(wait.t, -1) if own.events else wait.t)
        return own.moved(s, wait, singly, rates), record

    def going(state: Any) -> Array:
        s = state[0]
        alive = s.course is None or jnp.isnan(s.course[2]) | (s.t < quiet_after)
        return (s.t < times[-1]) & (s.status == ef.Solution.OK) & alive

    record = jnp.zeros((), int), jnp.zeros((len(times), network.size))
    last, record = lax.while_loop(going, step, (own.first(counts, seed), record))
    path = written(record, last.counts, jnp.array(jnp.inf))[1]
    return Found(
        (path[:, : network.rates.size] / network.volumes(theta)).T,
        jax.vmap(network.delayed, (0, 0, None))(times, path, theta),
        last.status,
        last.t,
        last.culprit,
        last.agenda and last.agenda.times,
        last.course,
    )


class _Run:
    def __init__(self, network: Network, leaps: bool, controls: Controls, theta: Array) -> None:
        self.network = network
        self.leaps = leaps
        self.controls = controls
        self.theta = theta
        self.start, self.end = controls.times[0], controls.times[-1]
        self.timed = not network.system.autonomous
        self.events: Any = Events(network, theta) if network.system.events else None
        self.rates_at = jax.jit(lambda t, counts: network.propensities(t, counts, theta))

    def first(self, counts: Array, seed: Array) -> _State:
        generator, left = exponential(seeded(seed))
        t = self.start
        agenda = course = None
        if self.events:
            agenda, counts = self.events.start(t, counts)
        if self.controls.peak_of is not None:
            course = jnp.array([-jnp.inf, 0, jnp.nan])
        zero = jnp.zeros((), int)
        h = jnp.minimum(self.controls.max_step, 1.0)
        s = self._noted(_State(t, counts, generator, left, h, t, agenda, course, zero, zero, zero))
        self.scale = jnp.nan_to_num(abs(self.rates_at(beside(t, 1), s.counts))).sum()
        return s

    def _inside(self, s: _State, t: Array) -> Array:
        """`t`, kept on the step's own side of the jumps at its ends."""
        return jnp.maximum(jnp.minimum(t, beside(s.wall, -1)), beside(s.t, 1)) if self.timed else t

    def waited(self, s: _State, limit: Array) -> tuple[_waiting.Wait, Array, Array]:
        """How far this step gets, which reactions fire singly in it, and the rates at its start."""
        network = self.network
        rates = self.rates_at(self._inside(s, s.t), s.counts)
        singly: Any = np.ones(len(rates), bool)
        if self.timed:
            limit = jnp.minimum(limit, s.wall)
        if self.leaps:
            room = network.room(self._inside(s, s.t), s.counts, self.theta)
            singly, length = _leap.plan(network, room, rates, self.controls.tolerance)
            limit = jnp.minimum(limit, s.t + length)
        if self.events:
            limit = jnp.minimum(limit, s.agenda.due)
        if self.events and self.timed:
            limit = jnp.minimum(limit, s.t + self.controls.max_step)
            limit = self.events.turning(s.agenda, s.t, limit, s.counts)
        if not network.drifts:
            return _waiting.steady(rates, singly, s.t, limit, s.left, s.h), singly, rates
        h = jnp.minimum(s.h, self.controls.max_step)
        rates_at = lambda t: self.rates_at(self._inside(s, t), s.counts)  # noqa: E731
        return _waiting.drifting(rates_at, rates, singly, s.t, limit, s.left, h), singly, rates

    def moved(self, s: _State, wait: _waiting.Wait, singly: Array, rates: Array) -> _State:
        """The state at the end of a step."""
        network = self.network
        counts, generator, fires = s.counts, s.generator, wait.fires
        sound = (wait.lowest >= -_ROUND_OFF * (self.scale + abs(rates).sum())) & (rates < jnp.inf)
        if self.leaps:
            rates_at = lambda t, counts: self.rates_at(self._inside(s, t), counts)  # noqa: E731
            span = s.t, wait.t
            leap = partial(
                _leap.leap, network, rates_at, span, s.counts, rates, singly, s.generator
            )
            generator, counts = lax.cond(singly.all(), lambda: (s.generator, s.counts), leap)
            # A leap that overdraws is drawn again. It has gone many times as far as expected.
            possible = ~jnp.any((counts < 0) & network.consumed)
            counts = jnp.where(possible, counts, s.counts)
            wait = wait._replace(
                t=jnp.where(possible, wait.t, s.t), left=jnp.where(possible, wait.left, s.left)
            )
            fires &= possible
        if network.drifts:
            rates = self.rates_at(self._inside(s, wait.t), s.counts)
        running = jnp.cumsum(jnp.where(singly, jnp.maximum(rates, 0), 0))
        drawn, share = uniform(generator)
        drawn, left = exponential(drawn)
        reaction = jnp.sum(running[:-1] <= share * running[-1])
        counts, overdrawn = network.fired(counts, reaction, 1.0 * (fires & (running[-1] > 0)))
        if self.timed or self.events or self.leaps:  # A stop in between uses no random number.
            drawn = tuple(jnp.where(fires, *pair) for pair in zip(drawn, generator, strict=True))  # type: ignore[assignment]
            left = jnp.where(fires, left, jnp.maximum(wait.left, 0))

        def faulty() -> tuple[Array, Array]:
            status = jnp.select([~sound.all(), overdrawn], [NEGATIVE, EMPTY], ef.Solution.MAX_STEPS)
            return status.astype(int), jnp.where(sound.all(), reaction, jnp.argmin(sound))

        fine = sound.all() & ~overdrawn & (s.steps < self.controls.max_steps)
        status, culprit = lax.cond(fine, lambda: (s.status, s.culprit), faulty)
        t = jnp.where(sound.all(), wait.t, s.t)
        return self._noted(
            _State(
                t,
                counts,
                drawn,
                left,
                wait.h,
                s.wall,
                s.agenda,
                s.course,
                s.steps + 1,
                status,
                culprit,
            )
        )

    def _noted(self, s: _State) -> _State:
        """The state after the events that are due, with its next jump and its record."""
        system = self.network.system
        if self.events:
            s = self._recorded(s)
            agenda, counts, generator, ended = self.events.settle(
                s.agenda, s.t, s.counts, s.generator
            )
            wrong = ~jnp.isfinite(counts) | ((counts < 0) & self.network.consumed)
            fault = jnp.select([wrong.any(), ~ended], [BY_EVENT, ef.Solution.PILED_UP], 0)
            new = (s.status == ef.Solution.OK) & (fault > 0)
            s = s._replace(
                agenda=agenda,
                counts=counts,
                generator=generator,
                status=jnp.where(new, fault, s.status),
                culprit=jnp.where(new, jnp.argmax(wrong), s.culprit),
            )
        if self.timed:

            def next_wall() -> Array:
                window = jnp.minimum(s.t + _WINDOWS * (s.t - self.start) + _FIRST_WINDOW, self.end)
                return jnp.minimum(system.next_jump(s.t, window, self.theta), window)

            s = s._replace(wall=lax.cond(beside(s.t, 1) >= s.wall, next_wall, lambda: s.wall))
        return self._recorded(s)

    def _recorded(self, s: _State) -> _State:
        if s.course is None:
            return s
        peak, when, gone = s.course
        height = (
            self.controls.peak_of
            @ self.network.values(s.counts, self.theta)[: len(self.controls.peak_of)]
        )
        carried = s.counts[np.flatnonzero(self.network.carriers)].sum() > 0
        gone = jnp.where(carried, jnp.nan, jnp.where(jnp.isnan(gone), s.t, gone))
        return s._replace(
            course=jnp.stack([jnp.maximum(peak, height), jnp.where(height > peak, s.t, when), gone])
        )

"""A model's events in a run with chance. Counts change in steps, so nothing need be located."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epiframe.numerics import beside
from epiframe_stochastic._network import Network
from epiframe_stochastic._random import Generator, uniform

_ROUNDS_EACH = 40
_BISECTIONS = 64
_WHOLE = 1e-9


class Agenda(NamedTuple):
    due: Array
    passed: Array
    """For each clock, how many of its times have passed."""
    truths: Array
    raised: Array
    """The events whose condition has turned true, and that have yet to fire."""
    tally: Array
    times: Array


class Events:
    def __init__(self, network: Network, theta: Array) -> None:
        self._network = network
        self._theta = theta
        self._events = events = network.system.events
        self._named = np.flatnonzero([name is not None for name in events.names])
        self._numbers = np.arange(len(events))
        states = network.system.states
        # Elements with the same labels lie together, so that rounding keeps each group's total.
        within = np.concatenate([np.arange(states.index(f.name).size) for f in states])
        moving = np.diff(network.changes.tocsr().indptr)[: states.size] > 0
        self._order = np.argsort(within, kind="stable")
        self._moving = moving

    def _truths(self, t: Array, counts: Array) -> Array:
        return self._events.conditions(*self._network.arguments(t, counts, self._theta)) > 0

    def start(self, t: Array, counts: Array) -> tuple[Agenda, Array]:
        """Before any event at the start."""
        held = self._network.rates.held
        counts = counts.at[held].set(self._events.first_held(self._theta))
        fresh = self._theta[-1] == 0
        first, period = self._events.clocks(self._theta)
        since = jnp.where(fresh, beside(t, -1), beside(t, 1)) - first
        passed = jnp.where(period > 0, jnp.ceil(since / period), since > 0).clip(0)
        truths = self._truths(jnp.where(fresh, t, beside(t, 1)), counts) & ~(
            self._events.at_start & fresh
        )
        times = jnp.full((len(self._named), self._network.rates.occurrences), jnp.nan)
        return Agenda(
            t, passed, truths, jnp.zeros_like(truths), jnp.zeros(len(truths), int), times
        ), counts

    def _times(self, agenda: Agenda) -> Array:
        first, period = self._events.clocks(self._theta)
        return jnp.where(
            (period > 0) | (agenda.passed == 0), first + agenda.passed * period, jnp.inf
        )

    def turning(self, agenda: Agenda, t: Array, limit: Array, counts: Array) -> Array:
        """The `limit`, or the time before it at which the time alone changes a condition."""

        def differs(t: Array) -> Array:
            return (self._truths(t, counts) != agenda.truths).any()

        def halve(_: Array, ends: Any) -> Any:
            middle = (ends[0] + ends[1]) / 2
            return tuple(
                jnp.where(differs(middle), *x) for x in ((ends[0], middle), (middle, ends[1]))
            )

        last = jnp.maximum(beside(limit, -1), beside(t, 1))
        located = lambda: lax.fori_loop(0, _BISECTIONS, halve, (t, last))[1]  # noqa: E731
        return lax.cond(differs(last), located, lambda: limit)

    def settle(
        self, agenda: Agenda, t: Array, counts: Array, generator: Generator
    ) -> tuple[Agenda, Array, Generator, Array]:
        """Fire all that is due at `t`, and all that this sets off. The last: whether it ended."""
        effects: list[Any] = [partial(self._effect, k, t) for k in self._numbers.tolist()]

        def looked(agenda: Agenda, counts: Array) -> Agenda:
            truths = self._truths(beside(t, 1), counts)
            return agenda._replace(truths=truths, raised=agenda.raised | truths & ~agenda.truths)

        def fire(state: Any) -> Any:
            agenda, counts, generator, rounds = state
            due = self._times(agenda) <= beside(t, 1)
            ringing = (due & (self._events.owners == self._numbers[:, None])).any(axis=1)
            number = jnp.argmax(ringing | agenda.raised)
            fires = self._numbers == number
            ticks = due & (self._events.owners == number)
            generator, share = uniform(generator)
            counts = lax.switch(number, effects, counts, share)
            slots = np.arange(agenda.times.shape[1]) == agenda.tally[self._named, None]
            agenda = agenda._replace(
                passed=agenda.passed + (ticks & (jnp.cumsum(ticks) == 1)),
                raised=agenda.raised & ~fires,
                tally=agenda.tally + fires,
                times=jnp.where(slots & fires[self._named, None], t, agenda.times),
            )
            return self._with_due(looked(agenda, counts)), counts, generator, rounds + 1

        def busy(agenda: Agenda) -> Array:
            return agenda.raised.any() | (agenda.due <= beside(t, 1))

        most = _ROUNDS_EACH * (len(self._numbers) + len(self._events.owners))
        first = self._with_due(looked(agenda, counts)), counts, generator, 0
        agenda, counts, generator, _ = lax.while_loop(
            lambda x: busy(x[0]) & (x[3] < most), fire, first
        )
        return agenda, counts, generator, ~busy(agenda)

    def _with_due(self, agenda: Agenda) -> Agenda:
        return agenda._replace(due=jnp.append(self._times(agenda), jnp.inf).min())

    def _effect(self, number: int, t: Array, counts: Array, share: Array) -> Array:
        """Changes are rounded up or down by one draw, which keeps their means and their sum."""
        network = self._network
        size = network.system.states.size
        states, values = self._events.effect(number, *network.arguments(t, counts, self._theta))
        volumes = (network.volumes(self._theta) * np.ones(network.rates.size))[:size]
        changes = states * volumes - counts[:size]
        changes = jnp.where(abs(changes - jnp.round(changes)) < _WHOLE, jnp.round(changes), changes)
        fractions = jnp.where(self._moving, changes - jnp.floor(changes), 0)
        running = jnp.floor(jnp.cumsum(fractions[self._order]) + share)
        extra = jnp.diff(running, prepend=0.0)[np.argsort(self._order)]
        states = jnp.where(
            self._moving, counts[:size] + jnp.floor(changes) + extra, states * volumes
        )
        return counts.at[:size].set(states).at[network.rates.held].set(values)

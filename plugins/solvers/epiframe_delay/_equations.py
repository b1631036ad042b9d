"""A delay model's rates on flat arrays, with each Erlang kernel written out as a chain of stages.

The vector is the problem's own `y` followed by the stages. Fixed lags stay as an argument.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import chain_rates
from epiframe_delay._table import Array


class Chain(NamedTuple):
    """One delay with stages: its place among the delays, their elements, and all the stages."""

    name: str
    number: int
    length: int
    elements: slice
    places: slice


def chains(system: ef.System) -> list[Chain]:
    found = []
    element = 0
    place = 0
    for number, (field, length) in enumerate(zip(system.delays, system.stages, strict=True)):
        size = math.prod(field.shape)
        if length is not None:
            elements = slice(element, element + size)
            places = slice(place, place + length * size)
            found.append(Chain(field.name, number, length, elements, places))
            place = places.stop
        element += size
    return found


def stage_rate(length: int, mean: Array) -> Array:
    """The rate of passing from stage to stage. A chain of mean 0 is bypassed, so any will do."""
    return length / jnp.where(mean > 0, mean, length)


def chain_output(stages: Array, source: Array, mean: Array) -> Array:
    return jnp.where(mean > 0, stages[-1], source)


@dataclass(frozen=True)
class Equations:
    """A stand-in for `Problem.rates` that carries the stages too."""

    rates: Any

    @property
    def system(self) -> ef.System:
        return self.rates.system

    @property
    def size(self) -> int:
        return self.rates.size + max((c.places.stop for c in chains(self.system)), default=0)

    @property
    def fixed(self) -> np.ndarray:
        """The numbers of the delays that are fixed lags."""
        return np.flatnonzero([stages is None for stages in self.system.stages])

    @property
    def lag_of(self) -> np.ndarray:
        """For each element of the delays, which of `lags` it has. Those of chains go unread."""
        ranks = np.maximum(np.cumsum([stages is None for stages in self.system.stages]) - 1, 0)
        return np.repeat(ranks, [math.prod(field.shape) for field in self.system.delays])

    def lags(self, theta: Array) -> Array:
        return self.system.lags(theta)[0][self.fixed]

    def discounts(self, theta: Array) -> Array:
        return jnp.exp(-self.system.lags(theta)[1] * self.lags(theta)[self.lag_of])

    def _each_chain(self, t: Array, y: Array, theta: Array) -> list[tuple[Chain, Any]]:
        if not chains(self.system):
            return []
        sources = self.system.sources(t, y[: self.system.states.size], theta)
        (means, decays) = self.system.lags(theta)
        stages = y[self.rates.size :]
        return [
            (
                chain,
                (
                    stages[chain.places].reshape(chain.length, -1),
                    sources[chain.elements],
                    means[chain.number],
                    decays[chain.elements],
                ),
            )
            for chain in chains(self.system)
        ]

    def delayed(self, t: Array, y: Array, theta: Array, lagged: Array = None) -> Array:
        """All the delayed values: those of fixed lags from `lagged`, the rest from the chains."""
        delayed = jnp.zeros(self.system.delays.size) if lagged is None else lagged
        for chain, (stages, source, mean, _) in self._each_chain(t, y, theta):
            before = delayed[: chain.elements.start]
            after = delayed[chain.elements.stop :]
            delayed = jnp.concatenate([before, chain_output(stages, source, mean), after])
        return delayed

    def __call__(self, t: Array, y: Array, theta: Array, lagged: Array = None) -> Array:
        rates = [self.rates(t, y[: self.rates.size], theta, self.delayed(t, y, theta, lagged))]
        for _, (stages, source, mean, decay) in self._each_chain(t, y, theta):
            # A bypassed chain stands still, so that it has no say in the step size.
            changes = chain_rates(stages, source, stage_rate(len(stages), mean), decay)
            rates.append(jnp.where(mean > 0, changes, 0.0).ravel())
        return jnp.concatenate(rates)

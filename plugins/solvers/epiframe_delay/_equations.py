"""A delay model's rates on flat arrays, with each gamma kernel written out as a chain of stages.

The vector is the problem's own `y` followed by the stages. Fixed lags stay as an argument.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import GammaKernel
from epiframe_delay._table import Array


class Chain(NamedTuple):
    """One delay with stages: its place among the delays, their elements, and all the stages."""

    name: str
    number: int
    shape: float
    kernel: GammaKernel
    elements: slice
    places: slice

    def rate(self, mean: Array) -> Array:
        """That of passing from stage to stage. A chain of mean 0 is bypassed, so any will do."""
        return self.shape / jnp.where(mean > 0, mean, self.shape)

    def output(self, stages: Array, source: Array, mean: Array) -> Array:
        return jnp.where(mean > 0, self.kernel.output(stages), source)


def chains(system: ef.System) -> list[Chain]:
    found = []
    element = 0
    place = 0
    for number, (field, shape) in enumerate(zip(system.delays, system.stages, strict=True)):
        size = math.prod(field.shape)
        if shape is not None:
            kernel = GammaKernel(shape)
            elements = slice(element, element + size)
            places = slice(place, place + kernel.size * size)
            found.append(Chain(field.name, number, shape, kernel, elements, places))
            place = places.stop
        element += size
    return found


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
    def held(self) -> slice:
        return self.rates.held

    @property
    def occurrences(self) -> int:
        return self.rates.occurrences

    def arguments(self, t: Array, y: Array, theta: Array, lagged: Array = None) -> tuple[Any, ...]:
        return self.rates.arguments(t, y, theta, self.delayed(t, y, theta, lagged))

    def remembered(self, y: Array) -> Array:
        """What the sources read of the last axis: the states, and parameters that events set."""
        states = y[..., : self.system.states.size]
        return (
            jnp.concatenate([states, y[..., self.held]], -1)
            if len(self.system.events.held)
            else states
        )

    def sources(self, t: Array, remembered: Array, theta: Array) -> Array:
        size = self.system.states.size
        theta = self.system.events.with_held(theta, remembered[size:])
        return self.system.sources(t, remembered[:size], theta)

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
        sources = self.system.sources(*self.rates.arguments(t, y, theta)[:3])
        (means, decays) = self.system.lags(theta)
        stages = y[self.rates.size :]
        return [
            (
                chain,
                (
                    stages[chain.places].reshape(chain.kernel.size, -1),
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
            delayed = jnp.concatenate([before, chain.output(stages, source, mean), after])
        return delayed

    def __call__(self, t: Array, y: Array, theta: Array, lagged: Array = None) -> Array:
        rates = [self.rates(t, y[: self.rates.size], theta, self.delayed(t, y, theta, lagged))]
        for chain, (stages, source, mean, decay) in self._each_chain(t, y, theta):
            # A bypassed chain stands still, so that it has no say in the step size.
            changes = chain.kernel.rates(stages, source, chain.rate(mean), decay)
            rates.append(jnp.where(mean > 0, changes, 0.0).ravel())
        return jnp.concatenate(rates)

"""A model as counts, and the reactions that change them.

The counts are a solver's `y`, with amounts in place of concentrations, and then the stages of the
delays. The reactions are the model's own, and then those that move individuals through stages.
"""

from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import epiframe as ef
from epiframe.numerics import SparseJacobian, Switching, map_runs
from epiframe_stochastic._stages import Passage, passages

_WHOLE = 1e-9
_MOST_COUNT = 2.0**53
# A longer state is changed in place, and not added to as a whole.
_SHORT = 32


class Network:
    """Make one with `Network.of`. `changes` is a sparse matrix of count by reaction."""

    def __init__(self, rates: Any, stages: tuple[Passage, ...], parameters: int) -> None:
        from scipy.sparse import coo_array

        self._identity = rates, stages, parameters
        self.rates = rates
        self.system = system = rates.system
        self.passages = stages
        self.reactions = reactions = system.reactions
        self.firsts = rates.size + np.cumsum([0, *(passage.length for passage in stages)])
        """Where the stages of each passage begin."""
        self.size = int(self.firsts[-1])
        self.titles = list(reactions.titles)
        own = system.structure.stoichiometry.tocoo()
        entries = [*zip(own.row, own.col, own.data, strict=True), *self._totals()]
        for passage, first in zip(stages, self.firsts, strict=False):
            entries += [(first, j, 1) for j in passage.inflows]
            entries += [(first + passage.length - 1, j, -1) for j in passage.outflows]
        entries += self._through_stages(entries)
        *places, counts = np.reshape(entries, (-1, 3)).T
        self.changes = coo_array(
            (counts, np.array(places, int)), (self.size, len(self.titles))
        ).tocsc()
        self.changes.eliminate_zeros()
        for reaction in self.changes.tocoo().col[self.changes.data % 1 != 0][:1]:
            raise ef.InputError(f"With chance, {self.titles[reaction]} must move whole numbers.")

    @staticmethod
    def of(problem: ef.Problem) -> "Network":
        """That of a batch."""
        if not problem.system.structure.flows:
            raise ef.InputError(
                "Chance needs a model written with flows, which are its events, and this one has "
                "only `rhs`. Write each term as an ef.Flow."
            )
        return _network(
            problem.rates, passages(problem.system, problem.theta), problem.theta.shape[1]
        )

    def _totals(self) -> list[Any]:
        first = self.system.states.size
        if self.rates.totals == "flows":
            return [(first + k, j, 1) for j, k in enumerate(self.reactions.named) if k >= 0]
        ranks = first + np.cumsum(self.system.infected) - 1
        infections = self.reactions.infections if self.rates.totals else ()
        return [(ranks[int(state)], j, count) for state, j, count in infections]

    def _through_stages(self, entries: list[Any]) -> list[Any]:
        """The further reactions, in the order in which `propensities` has them."""
        found: list[Any] = []
        for passage, first in zip(self.passages, self.firsts, strict=False):
            title = f"the delay {self.system.delays.names[passage.element]!r}"
            for k in range(first, first + passage.length - 1):
                found += [(k, len(self.titles), -1), (k + 1, len(self.titles), 1)]
                self.titles.append(title)
            for loss in passage.losses if passage.holding >= 0 else [None]:
                own = [(row, count) for row, j, count in entries if j == loss]
                for k in range(first, first + passage.length):
                    found += [(row, len(self.titles), count) for row, count in [*own, (k, -1)]]
                    self.titles.append(title if loss is None else self.titles[loss])
        return found

    def volumes(self, theta: Any) -> Any:
        """Of a solver's `y`."""
        if self.reactions.volumes is None:
            return 1.0
        own = self.reactions.volumes(theta)
        return jnp.concatenate([own, jnp.ones(self.rates.size - len(own))])

    def values(self, counts: Array, theta: Array) -> Array:
        """A solver's `y`."""
        return counts[: self.rates.size] / self.volumes(theta)

    def start(self, y0: np.ndarray, theta: np.ndarray, whole: Any = True) -> np.ndarray:
        """The counts of each run. Those that are marked `whole`, and that change, must be."""
        amounts = (
            y0
            if self.reactions.volumes is None
            else y0 * map_runs(Network.volumes, [self], [], [theta])
        )
        counts = np.pad(amounts, [(0, 0), (0, self.size - y0.shape[1])])
        moving = (np.diff(self.changes.tocsr().indptr) > 0) & whole
        counts[:, moving] = np.round(counts[:, moving])
        off = np.abs(counts[:, : y0.shape[1]] - amounts) > _WHOLE * np.maximum(np.abs(amounts), 1)
        if (np.abs(amounts) > _MOST_COUNT).any():
            raise ef.InputError(f"With chance, a count may be at most {_MOST_COUNT:.3g}.")
        for run, k in np.argwhere(off)[:1]:
            raise ef.InputError(
                f"With chance, the start must be whole numbers of individuals, but "
                f"{self.system.states.names[k]} is {amounts[run, k]:.10g}. For a model in shares, "
                "give it a population, as in beta*S*I/N with N=1000, and start it from head counts."
            )
        for passage, first in zip(self.passages, self.firsts, strict=False):
            if passage.holding >= 0:  # They have just entered.
                counts[:, first] = counts[:, passage.holding]
        return counts

    def delayed(self, t: Array, counts: Array, theta: Array) -> Array:
        """What comes out of each delay, in the units of its source."""
        if not self.passages:
            return jnp.zeros(0)
        arguments = self.rates.arguments(
            t, self.values(counts, theta), theta, np.ones(len(self.passages))
        )
        shares = self.reactions.rates(*arguments)
        means = self.system.lags(theta)[0]
        found = []
        for passage, end in zip(self.passages, self.firsts[1:], strict=True):
            share = sum(shares[j] for j in passage.outflows)
            leaving = counts[end - 1] * passage.length / means[passage.delay]
            found.append(jnp.where(share == 0, 0, leaving / jnp.where(share == 0, 1, share)))
        return jnp.stack(found)

    def arguments(self, t: Array, counts: Array, theta: Array) -> tuple[Any, ...]:
        """What the system's own functions take."""
        return self.rates.arguments(
            t, self.values(counts, theta), theta, self.delayed(t, counts, theta)
        )

    def propensities(self, t: Array, counts: Array, theta: Array) -> Array:
        """The rate of each reaction."""
        own = self.reactions.rates(*self.arguments(t, counts, theta))
        if not self.passages:
            return own
        means, decays = self.system.lags(theta)
        losses = [j for passage in self.passages for j in passage.losses]
        parts = [jnp.where(np.isin(np.arange(len(own)), losses), 0, own)]
        for passage, first in zip(self.passages, self.firsts, strict=False):
            stages = counts[first : first + passage.length]
            parts.append(stages[:-1] * (passage.length / means[passage.delay]))
            if passage.holding < 0:
                parts.append(stages * decays[passage.element])
            held = counts[passage.holding]
            parts += [stages * (own[j] / jnp.where(held > 0, held, 1)) for j in passage.losses]
        return jnp.concatenate(parts)

    def fired(self, counts: Array, reaction: Array, times: Array) -> tuple[Array, Array]:
        """The counts after a reaction, 0 or 1 `times`; and whether it took more than there was."""
        if self.size <= _SHORT:
            counts += times * jnp.asarray(self.changes.toarray().T)[reaction]
            return counts, jnp.any(counts[np.flatnonzero(self.consumed)] < 0)
        lengths = np.diff(self.changes.indptr)
        slots = np.arange(max(lengths.max(), 1))
        places = (self.changes.indptr[:-1, None] + slots).clip(0, self.changes.nnz - 1)
        rows = jnp.asarray(self.changes.indices[places])[reaction]
        steps = (
            jnp.asarray(self.changes.data[places] * (slots < lengths[:, None]))[reaction] * times
        )
        counts = counts.at[rows].add(steps)
        return counts, jnp.any((counts[rows] < 0) & (steps < 0))

    def summed(self, by_reaction: Array, sign: int = 0) -> Array:
        """What so much of each reaction adds to each count; with a `sign`, the gains or losses."""
        entries = self.changes.tocoo()
        weights = (sign * entries.data).clip(0) if sign else entries.data
        rows, columns, weights = (x[weights != 0] for x in (entries.row, entries.col, weights))
        return jnp.zeros(self.size).at[rows].add(weights * by_reaction[columns])

    @cached_property
    def consumed(self) -> np.ndarray:
        """Marks the counts that some reaction takes from."""
        return np.isin(np.arange(self.size), self.changes.indices[self.changes.data < 0])

    @cached_property
    def read(self) -> np.ndarray:
        """Marks the counts that some rate or condition reads."""
        pattern = SparseJacobian.of(_by_counts, [self], (self.size,), (), (self._identity[2],))
        return np.isin(np.arange(self.size), pattern.columns)

    @cached_property
    def switching(self) -> Switching | None:
        """Where a rate jumps or bends with the counts, or an event's condition changes."""
        return Switching.of(self._watched, self.size, self._identity[2])

    def _watched(self, t: Array, counts: Array, theta: Array) -> Array:
        found = self.propensities(t, counts, theta)
        if not self.system.events:
            return found
        return jnp.append(found, self.system.events.conditions(*self.arguments(t, counts, theta)))

    def room(self, t: Array, counts: Array, theta: Array) -> Array:
        """How far each count is from 0, from moving a rate by all its size, and from a switch."""
        slopes = SparseJacobian.of(_heights, [self], counts.shape, (), theta.shape)
        if not len(slopes.rows):
            return abs(counts)
        heights, entries = slopes(counts, t, theta)
        distances = jnp.where(abs(entries) > 0, abs(heights[slopes.rows] / entries), jnp.inf)
        return abs(counts).at[slopes.columns].min(distances)

    @cached_property
    def carriers(self) -> np.ndarray:
        """Marks the counts of the infected, and of those in a delay that leads to them."""
        marked = np.zeros(self.size, bool)
        marked[: self.system.states.size] = self.system.infected
        for _ in self.passages:
            for passage, first in zip(self.passages, self.firsts, strict=False):
                feeds = (self.changes[:, list(passage.outflows)].maximum(0).T @ marked).any()
                if marked[passage.holding] if passage.holding >= 0 else feeds:
                    marked[first : first + passage.length] = True
        return marked

    @cached_property
    def drifts(self) -> bool:
        """Whether the rates change with time between the jumps that `System.next_jump` knows."""
        if self.system.autonomous:
            return False
        if any(switch.on_time and switch.on_state for switch in self.system.structure.switches):
            return True

        shapes = (), (self.size,), (self._identity[2],)
        pattern = SparseJacobian.of(_slopes_in_time, [self], (1,), *shapes)
        # A loop may hide a jump.
        program = str(jax.make_jaxpr(self.propensities)(*map(np.zeros, shapes)))
        return bool(len(pattern.columns)) or " while[" in program or " scan[" in program


def _by_counts(network: Network, counts: Array, t: Array, theta: Array) -> Array:
    return network._watched(t, counts, theta)


def _heights(network: Network, counts: Array, t: Array, theta: Array) -> Array:
    rates = network.propensities(t, counts, theta)
    switching = network.switching
    return rates if switching is None else jnp.append(rates, switching.gaps(t, counts, theta))


def _slopes_in_time(
    network: Network, tangent: Array, t: Array, counts: Array, theta: Array
) -> Array:
    return jax.jvp(lambda t: network.propensities(t, counts, theta), (t,), (tangent[0],))[1]


_network = lru_cache(maxsize=16)(Network)

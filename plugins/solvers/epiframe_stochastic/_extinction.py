"""The analysis `extinction`: the multi-type branching process of the first few cases.

While the susceptible are hardly used up, each infected individual sets off reactions at rates of
its own. The chance that its line dies out is the least fixed point of the generating function of
what it leaves (Allen and van den Driessche, Math. Biosci. 243, 2013). Newton's method from 0 rises
to that point (Etessami and Yannakakis, J. ACM 56, 2009).
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import epiframe as ef
from epiframe import plotting
from epiframe.numerics import counted, map_runs, recording, require_memory
from epiframe_stochastic._network import Network

# Rates are read this near to no infection, on the inner side of any guard at 0.
_TRACE = 1e-60
_NONE = 1e-14  # of the largest rate: round-off, or a term of a higher order
_MOST_ITERATIONS = 200
_SETTLED = 1e-15


@ef.Analysis(features=("lags", "chains"))
def extinction(
    model: ef.Model, *, initial: Mapping[str, Any] | None = None, at: Any = None, over: Any = None
) -> xr.Dataset:
    """The chance that the start's infected cause no major outbreak.

    Args:
        model: A model with flows, infected states and constant parameters, in head counts.
        initial: The whole start, in place of the model's.
        at: The disease-free state, as in `r0`.
        over: Parameters or starting values to vary.

    Returns:
        `probability`; `probability_from_one`, that of one first case in each `infected` state; and
        the `reproduction_number`.
    """
    system = model.system
    system.require_infections("extinction")
    batch = ef.Batch(model, over, initial)
    problem = batch.problem([0, 1])
    network = Network.of(problem)
    first = network.start(problem.y0, problem.theta, network.carriers)
    types, directions = _types(network)
    require_memory(
        32.0 * batch.size * len(types) * len(network.titles), "The process", "Use ef.sweep."
    )
    with recording(quiet=True) as warnings:
        threshold = ef.analyse("r0", batch.model, at=at, over=over)
    status = plotting.named(threshold, "status").values.ravel() if batch.sizes else np.array(["ok"])
    for warning in (
        text for text in warnings if "elasticit" not in text and "runs failed" not in text
    ):
        ef.warn(warning)
    free = np.hstack(
        [threshold[field.name].values.reshape(batch.size, -1) for field in system.states]
    )
    slopes = map_runs(
        _slopes, [network], [directions], [np.where(np.isnan(free), batch.y0, free), problem.theta]
    )
    each = np.full((batch.size, len(types)), np.nan)
    for run in counted(np.flatnonzero(status == "ok").tolist()):
        each[run] = _dying_out(network, types, slopes[run])

    result = ef.Result(batch)
    result.add(
        "probability",
        [],
        np.prod(each ** first[:, types], axis=1) + 0 * each[:, 0],
        "chance of no major outbreak",
    )
    entries = {
        passage.holding: k for passage, k in zip(network.passages, network.firsts, strict=False)
    }
    infected = np.flatnonzero(system.infected)
    dim = result.axis(
        "infected", np.array(system.states.names)[infected], "state of the first case"
    )
    places = np.searchsorted(types, [entries.get(state, state) for state in infected.tolist()])
    result.add("probability_from_one", [dim], each[:, places], "chance that one case causes none")
    number = plotting.named(threshold, "reproduction_number").values.ravel()
    result.add("reproduction_number", [], number, "basic reproduction number")
    return result.finish(
        status, next((x.partition("The first: ")[2] for x in warnings if "runs failed" in x), "")
    )


def _types(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The counts that are types of individual, and what one of each adds to all the counts."""
    marked = network.carriers.copy()
    marked[[passage.holding for passage in network.passages if passage.holding >= 0]] = False
    types = np.flatnonzero(marked)
    directions = 1.0 * (types[:, None] == np.arange(network.size))
    for passage, first in zip(network.passages, network.firsts, strict=False):
        if passage.holding >= 0:
            directions[:, passage.holding] = (types >= first) & (types < first + passage.length)
    return types, directions


def _slopes(
    network: Network, directions: jax.Array, free: jax.Array, theta: jax.Array
) -> jax.Array:
    """By type and reaction, the rate that one individual adds."""
    counts = jnp.pad(free * network.volumes(theta), (0, network.size - len(free)))
    counts = jnp.where(network.carriers, _TRACE * directions.sum(axis=0), counts)
    rates = lambda counts: network.propensities(jnp.zeros(()), counts, theta)  # noqa: E731

    def slope(direction: jax.Array) -> jax.Array:
        found = jax.jvp(rates, (counts,), (direction,))[1]
        # The rate of a pair, x*(x - 1), falls at 0, and is nothing for one alone.
        alone = rates(jnp.where(network.carriers, direction, counts))
        return jnp.where((found < 0) & (alone == 0), 0, found)

    return jax.vmap(slope)(directions)


def _dying_out(network: Network, types: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each type, the chance that the line of one individual does not grow without bound."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    changes = network.changes.tocsr()[types].T.tocsr()
    matters = ~(np.abs(slopes) <= _NONE * np.nan_to_num(np.abs(slopes)).max())
    parents, reactions = np.nonzero(matters & (np.diff(changes.indptr) > 0))
    size = len(types)
    own = csr_array(
        (np.ones(len(parents)), (np.arange(len(parents)), parents)), (len(parents), size)
    )
    offspring = (changes[reactions] + own).tocoo()
    offspring.eliminate_zeros()
    rates = slopes[parents, reactions]
    for k in np.union1d(np.flatnonzero(~(rates > 0)), offspring.row[offspring.data < 0])[:1]:
        raise ef.InputError(
            f"The first cases are no branching process: near the disease-free state, "
            f"{network.titles[reactions[k]]} is negative, or takes others than those it grows with."
        )
    rows, columns, counts = offspring.row, offspring.col, offspring.data
    shares = rates / np.bincount(parents, rates, size)[parents]
    # A line that can never multiply causes no outbreak, even if it lasts for ever.
    fertile = np.zeros(size, bool)
    if len(births := parents[np.bincount(rows, counts, len(parents)) > 1]):
        leads = csr_array((np.ones(len(rows)), (columns, parents[rows])), (size, size))
        fertile = np.isfinite(dijkstra(leads, indices=np.unique(births), min_only=True))
    chances = np.where(fertile, _TRACE, 1.0)
    for _ in range(_MOST_ITERATIONS):
        terms = shares * np.exp(np.bincount(rows, counts * np.log(chances[columns]), len(parents)))
        jacobian = np.zeros((size, size))
        np.add.at(jacobian, (parents[rows], columns), terms[rows] * counts / chances[columns])
        miss = (np.bincount(parents, terms, size) - chances)[fertile]
        if not (miss > _SETTLED * chances[fertile]).any():
            break
        step = np.linalg.lstsq((np.eye(size) - jacobian)[fertile][:, fertile], miss)[0]
        chances[fertile] = np.minimum(chances[fertile] + np.maximum(step, miss).clip(0), 1)
    return np.where(chances <= 2 * _TRACE, 0, chances)

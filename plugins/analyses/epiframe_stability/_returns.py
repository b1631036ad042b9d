"""Where the infected of a start came from, so that they can be put back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from epiframe.numerics import Steady, map_runs, scatter
from epiframe_stability._invariants import Slice, counters
from epiframe_stability._newton import Region

# Terms that cancel to this share of their size are equal.
_EQUAL = 1e-9
# A change in a slope below this share of it is round-off.
_ROUND_OFF = 1e-13
_OTHER_UNITS = 2.0


class _Graph(NamedTuple):
    """How infection passes. The matrices have a row for the state that gains."""

    sources: Any
    """What the new infections of each infected state are drawn from."""
    feeds: Any
    """Which infected states feed it."""
    seeded: Any
    """Whether new infections enter it."""
    contact: Any
    """The part of the Jacobian that is there only with infection."""
    moves: Any
    """The Jacobian without infection, less the new infections."""


def returning(
    steady: Steady, region: Region, y0: np.ndarray, part: Slice | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the matrix that takes its infected back to the states that they came from.

    Also the share of those at risk that it may have put in the wrong place, in a way that shows in
    the disease-free totals `part`.
    """
    infected = steady.system.infected
    size = len(infected)
    graph = map_runs(_infection_graph, [steady], [], [region.theta, region.scale])
    sources = graph.sources
    passes = graph.feeds & ~graph.seeded[:, :, None]
    while (upstream := (passes @ sources) & ~sources).any():
        sources = sources | upstream
    # A state that nothing visibly feeds, such as one behind a delay, may come from any source.
    orphans = infected & ~graph.seeded & ~sources.any(axis=2)
    sources = sources | orphans[..., None] & sources.any(axis=1, keepdims=True)
    # What no total counts, such as pathogen in the water, does not go back to those it counts.
    totals = region.part.weights[..., :size]
    counted = totals.any(axis=1)
    sources &= counted[:, :, None] | ~counted[:, None, :]
    worth, alike = _worth(steady, graph, totals)
    shed, unsure = _shedding(
        steady, graph, ~counted & ~graph.seeded & (alike & sources).any(axis=2)
    )
    sources &= ~shed[..., None]
    occupied = sources & (y0[:, None] != 0)
    sources = np.where(occupied.any(axis=2, keepdims=True), occupied, sources)
    unsure |= (sources & np.isnan(worth)).any(axis=2)
    worth = np.where(np.isnan(worth), region.scale[:, None] / region.scale[..., None], worth)

    # Each source takes back its share of the incidence at the start, or else an equal one.
    incidence = sources * (-np.einsum("rii->ri", graph.contact) * np.abs(y0))[:, None] / worth
    incidence = np.where(incidence.any(axis=2, keepdims=True), incidence, sources)
    shares = worth * incidence / incidence.sum(axis=2, keepdims=True).clip(np.finfo(float).tiny)
    doubt = unsure & sources.any(axis=2)
    if part is not None:
        # Each total must count an infected the same, whichever of its sources it goes back to.
        counts = part.weights[:, :, None, :size] * (sources * worth)[:, None]
        mean = (part.weights[..., :size] @ shares.mT)[..., None] * sources[:, None]
        doubt |= (np.abs(counts - mean) > _EQUAL * np.abs(mean)).any(axis=(1, 3))
    at_risk = (sources * np.abs(y0[:, None]) / worth).sum(axis=2)
    displaced = doubt * np.abs(y0) / (np.abs(y0) + at_risk).clip(np.finfo(float).tiny)
    return np.diag(~infected) + shares.mT, displaced.max(axis=1)


def _worth(steady: Steady, graph: _Graph, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much of state j makes one unit of state i, or NaN; and where their units are the same.

    They are if a flow joins them, or if what j loses by contact is what the others gain. If not,
    a total that counts both settles it, or else gains that have no rival for a loss.
    """
    gains = np.maximum(graph.contact, 0)
    loss = -np.einsum("rii->ri", graph.contact)
    read = ~counters(steady)[:, None]
    sums = np.stack(
        [gains.sum(axis=1), (gains * read).sum(axis=1), graph.contact.sum(axis=1) + loss]
    )
    alike = (np.abs(sums - loss) <= _EQUAL * np.abs(loss)).any(axis=0)[:, None] | _joined(steady)
    with np.errstate(all="ignore"):
        sole = np.count_nonzero(gains * read, axis=1) == 1
        worth = np.where(sole[:, None] & (gains > 0) & read, loss[:, None] / gains, np.nan)
        gifts = np.maximum(graph.moves, 0) * ~np.eye(len(read), dtype=bool) * read
        sole = np.count_nonzero(gifts, axis=1) == 1
        given = np.where(
            sole[:, None] & (gifts > 0), -np.einsum("rii->ri", graph.moves)[:, None] / gifts, 0
        )
        given *= graph.feeds & (given > 0)
        for _ in range(steady.system.infected.sum() - 1):
            known = np.nan_to_num(worth)
            onward = (given @ known) / ((given > 0) @ (1.0 * (known > 0)))
            worth = np.where(np.isnan(worth), onward, worth)
        present = 1.0 * (totals != 0)
        ratio = totals.mT @ np.where(totals != 0, 1 / totals, 0)
    by_total = (present.mT @ present == 1) & (ratio > 0)
    # A total that makes up for deaths on the way has weights near 1, which are no other units.
    by_total &= ~(alike & (ratio > 1 / _OTHER_UNITS) & (ratio < _OTHER_UNITS))
    worth = np.where(worth > 0, worth, np.nan)
    return np.where(by_total, ratio, np.where(alike, 1.0, worth)), alike


def _joined(steady: Steady) -> np.ndarray:
    """Which states a series of flows joins."""
    size = steady.system.states.size
    if not steady.system.structure.flows:
        return np.zeros((size, size), bool)
    changes: Any = abs(steady.system.structure.stoichiometry)
    joined = ((changes @ changes.T).toarray() > 0).astype(np.float32)
    for _ in range(size.bit_length()):
        joined = np.minimum(joined @ joined, 1)
    return joined > 0


def _shedding(steady: Steady, graph: _Graph, loose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the `loose` states, those that hold what hosts shed, and those that may.

    A flow that gives a state no more than it takes carries hosts; an `rhs` does not say. Otherwise
    a state that gains more than its feeder loses holds no hosts. If the feeder's losses are more
    than its gifts, the matter is open.
    """
    if steady.system.structure.flows:
        stoichiometry: Any = steady.system.structure.stoichiometry
        changes = stoichiometry.tocoo()
        taken = np.bincount(changes.col, (-changes.data).clip(0), changes.shape[1])
        carried = changes.row[(changes.data > 0) & (changes.data <= taken[changes.col])]
        loose = loose & ~np.isin(np.arange(changes.shape[0]), carried)
    moves = graph.moves
    gifts = graph.feeds & (moves > 0) & ~np.eye(moves.shape[1], dtype=bool)
    losses = -np.einsum("rii->ri", moves)[:, None]
    sums = np.stack([moves.sum(axis=1), (moves * ~counters(steady)[:, None]).sum(axis=1)])
    leaky = (np.abs(sums) > _EQUAL * np.abs(moves).sum(axis=1)).all(axis=0)[:, None]
    found = []
    for marked in (moves > (1 + _EQUAL) * losses, leaky):
        marked = (gifts & marked).any(axis=2) & loose
        while (more := (graph.feeds & marked[:, None]).any(axis=2) & loose & ~marked).any():
            marked |= more
        found.append(marked)
    return found[0], found[1]


def generic_state(steady: Steady, scale: ArrayLike, seed: int = 0) -> jax.Array:
    """A state with nothing special about it, at which no term of the rates vanishes by chance."""
    states = steady.system.states
    shares = 0.1 + 0.2 * scatter(1, states.size, seed)[0]
    return jnp.clip(shares * scale, states.lower, states.upper)


def _infection_graph(steady: Steady, theta: jax.Array, scale: jax.Array) -> _Graph:
    system = steady.system
    infected = system.infected
    y = generic_state(steady, scale)
    free = jnp.where(infected, 0, y)
    present, absent = jax.vmap(jax.jacfwd(lambda y: steady.rates(y, theta)))(jnp.stack([y, free]))
    contact = jnp.where(abs(present - absent) > _ROUND_OFF * abs(absent), present - absent, 0)
    depleted = ~infected & (jnp.diag(contact) < 0)

    def incidence(y: jax.Array) -> Any:
        return system.new_infections(0.0, y, theta, steady.delayed(y, theta)) > 0

    alone = jnp.where(depleted & ~np.eye(len(y), dtype=bool), 0, y)
    drawn = jax.vmap(incidence)(alone).T & depleted & ~incidence(jnp.where(depleted, 0, y))[:, None]
    moves = steady.linear(free, theta)[0] - steady.linear(free, theta, system.new_infections)[0]
    return _Graph(drawn, (present > 0) & infected & infected[:, None], incidence(y), contact, moves)

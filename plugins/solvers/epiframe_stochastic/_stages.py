"""Delays that carry a flow, as stages that individuals pass through one by one.

A delay carries a flow if flows that read nothing else take out of it just what one other flow, its
source, has put in. Meanwhile the individuals may be counted in a *holding* state, as the exposed
are. Whether the equations are of that form is seen from their values at a few arbitrary states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import epiframe as ef
from epiframe.numerics import map_runs, scatter

_POINTS = 4
_SAME = 1e-9
_SIZE = 100.0
_EXAMPLE = "as in Delay(incidence, mean, stages=3) with Flow('E', 'I', that delay)"


class Passage(NamedTuple):
    """Of one element of a delay. The tuples hold reactions."""

    element: int
    delay: int
    length: int
    inflows: tuple[int, ...]
    outflows: tuple[int, ...]
    holding: int
    """The state, or -1."""
    losses: tuple[int, ...]
    """The other ways out of the holding state, which are the delay's decay."""


def _probed(system: ef.System, theta: jax.Array) -> tuple[Any, ...]:
    size, delays = system.states.size, system.delays.size
    points = 0.5 + scatter(_POINTS, 1 + size + delays)

    def at(point: jax.Array) -> tuple[Any, ...]:
        t, y, past = _SIZE * point[0], _SIZE * point[1 : 1 + size], point[1 + size :]
        rates = lambda past: system.reactions.rates(t, y, theta, past)  # noqa: E731
        volumes = system.reactions.volumes
        amounts = y * volumes(theta) if volumes else y
        return rates(past), jax.jacfwd(rates)(past), past, system.sources(t, y, theta), amounts

    return *jax.vmap(at)(points), system.lags(theta)[1]


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.allclose(a, b, _SAME, 0))


def passages(system: ef.System, thetas: np.ndarray) -> tuple[Passage, ...]:
    """Those of all the delays, which must hold for each row of parameters."""
    if not system.delays.size:
        return ()
    for field, stages in zip(system.delays, system.stages, strict=True):
        if not isinstance(stages, int):
            raise ef.InputError(
                f"With chance, the delay {field.name!r} cannot be run exactly, since it has "
                f"{'a fixed lag' if stages is None else f'the shape {stages:g}'}. Give it a whole "
                "number of stages."
            )
    thetas = np.unique(thetas, axis=0)
    if not (system.delays.size and (map_runs(_means, [system], [], [thetas]) > 0).all()):
        raise ef.InputError("With chance, the mean of a delay must be above 0.")
    probe = _Probe(system, *map_runs(_probed, [system], [], [thetas]))
    found = [
        probe.passage(int(element), k, int(stages or 0))
        for k, (field, stages) in enumerate(zip(system.delays, system.stages, strict=True))
        for element in system.delays.index(field.name).flat
    ]
    held = [passage.holding for passage in found if passage.holding >= 0]
    changed = {
        int(k)
        for new in system.structure.changes
        for n in new
        if n in system.states
        for k in system.states.index(n).flat
    }
    for state in (state for state in held if held.count(state) > 1 or state in changed):
        raise ef.InputError(
            f"With chance, {system.states.names[state]} must count those in one delay and no "
            "others, so no event or second delay may change it."
        )
    return tuple(found)


def _means(system: ef.System, theta: jax.Array) -> jax.Array:
    return jnp.asarray(system.lags(theta)[0])


class _Probe(NamedTuple):
    """Each array has the axes run and point first."""

    system: ef.System
    rates: np.ndarray
    slopes: np.ndarray
    past: np.ndarray
    sources: np.ndarray
    amounts: np.ndarray
    decays: np.ndarray

    def passage(self, element: int, delay: int, length: int) -> Passage:
        system = self.system

        def refusal(why: str) -> ef.InputError:
            return ef.InputError(
                f"With chance, the delay {system.delays.names[element]!r} cannot be run exactly: "
                f"{why}. A delay must carry a flow, {_EXAMPLE}."
            )

        slopes = self.slopes[..., element]
        outflows = np.flatnonzero((slopes != 0).any(axis=(0, 1)))
        share = slopes.sum(axis=-1)
        linear = _same(self.rates[..., outflows], slopes[..., outflows] * self.past[..., [element]])
        if not (len(outflows) and linear and _same(share, share[:, :1])):
            raise refusal("the flows that read it are not shares of it")
        carried = share * self.sources[..., element]
        changes: Any = system.structure.stoichiometry
        taken = changes[:, outflows].toarray().clip(None, 0)
        if not taken.any():
            alike = [
                j
                for j in range(self.rates.shape[-1])
                if j not in outflows and _same(self.rates[..., j], carried)
            ]
            leaving = [j for j in alike if changes[:, [j]].min() < 0] or alike
            leaving = [j for j in leaving if changes[:, [j]].max() <= 0] or leaving
            if len(leaving) != 1:
                raise refusal(f"{'several flows are' if leaving else 'no flow is'} its source")
            return Passage(element, delay, length, (leaving[0],), tuple(outflows.tolist()), -1, ())
        holding = int(taken.sum(axis=1).argmin())
        row = changes[[holding]].toarray()[0]
        inflows = np.flatnonzero(row > 0)
        losses = np.setdiff1d(np.flatnonzero(row < 0), outflows)
        name = system.states.names[holding]
        if (taken.sum(axis=0) != -1).any() or (row[outflows] != -1).any() or np.abs(row).max() > 1:
            raise refusal("its flows do not each take one from the same state")
        if not _same(self.rates[..., inflows].sum(axis=-1), carried):
            raise refusal(f"its source is not all that enters {name}")
        decay = self.decays[:, [element]] * self.amounts[..., holding]
        if not _same(self.rates[..., losses].sum(axis=-1), decay):
            raise refusal(f"its decay is not the rate at which each in {name} leaves otherwise")
        inflows, outflows, losses = (tuple(x.tolist()) for x in (inflows, outflows, losses))  # type: ignore[assignment]
        return Passage(element, delay, length, inflows, outflows, holding, losses)  # type: ignore[arg-type]
